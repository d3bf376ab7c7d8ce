package objstore_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "varve-example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	catalog, err := objstore.Open(dir, objstore.Options{})
	check(err)
	defer func() { check(catalog.Close()) }()
	check(catalog.CreateBucket(ctx, objstore.BucketInfo{Name: "notes"}))
	bucket, err := catalog.Bucket(ctx, "notes")
	check(err)
	defer bucket.Release()

	for key, text := range map[string]string{"greeting": "hello, world", "2026/plans": "none"} {
		body := objstore.NewBody(strings.NewReader(text), int64(len(text)))
		_, err := bucket.Put(ctx, key, body, objstore.Attributes{}, nil)
		check(err) // the object survives a power loss from here on
	}

	object, content, err := bucket.Open(ctx, "greeting", objstore.Latest)
	check(err)
	defer func() { check(content.Close()) }()
	text, err := io.ReadAll(content.Section(0, object.Size))
	check(err)
	fmt.Printf("%s, with the MD5 %x\n", text, object.ETag.MD5)

	page, err := bucket.List(ctx, objstore.Query{})
	check(err)
	for _, item := range page.Items {
		fmt.Println(item.Key, item.Size)
	}
	// Output:
	// hello, world, with the MD5 e4d7f1b4ed2e42d15898f4b27b019da4
	// 2026/plans 4
	// greeting 12
}
