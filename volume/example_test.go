package volume_test

import (
	"fmt"
	"log"
	"os"

	"github.com/varve-storage/varve/volume"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	dir, err := os.MkdirTemp("", "varve-example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	catalog, err := volume.Open(dir, volume.Options{})
	check(err)
	defer func() { check(catalog.Close()) }()
	check(catalog.Create("disk0", 10<<30))
	disk, err := catalog.Attach("disk0", "example")
	check(err)
	defer func() { check(disk.Close()) }()

	_, err = disk.WriteAt([]byte("hello, world"), 1<<30)
	check(err)
	check(disk.Trim(1<<30+5, 2))
	check(disk.Commit()) // both now survive a power loss

	p := make([]byte, 12)
	_, err = disk.ReadAt(p, 1<<30)
	check(err)
	fmt.Printf("%q\n", p)
	// Output: "hello\x00\x00world"
}
