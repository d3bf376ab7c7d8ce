package dirindex_test

import (
	"fmt"

	"github.com/varve-storage/varve/dirindex"
)

// An overwrite splits a run, and tells the caller which records it has replaced.
func Example() {
	var index dirindex.Index
	index.Put(100, 8, dirindex.Location{File: 1, Seq: 1}, nil)
	index.Put(102, 2, dirindex.Location{File: 2, Seq: 2}, func(old dirindex.Location, count uint64) {
		fmt.Printf("%d records of file %d are replaced\n", count, old.File)
	})

	const end = 1000
	for block := index.Next(0, end); block < end; {
		at, count := index.Get(block)
		fmt.Printf("blocks %d to %d are in file %d\n", block, block+count-1, at.File)
		block = index.Next(block+count, end)
	}
	// Output:
	// 2 records of file 1 are replaced
	// blocks 100 to 101 are in file 1
	// blocks 102 to 103 are in file 2
	// blocks 104 to 107 are in file 1
}
