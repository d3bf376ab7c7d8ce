package fileset

import (
	"errors"
	"fmt"
	"slices"

	"github.com/varve-storage/varve/internal/store"
)

// tombstone is the file that marks a directory as deleted. It is empty so that
// a full store has room for it.
const tombstone = "deleted"

// Delete removes a directory and all in it, whatever state it is in. A crash or
// an error leaves the set either whole or absent.
func Delete(dir store.Dir) error {
	names, err := dir.List()
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return dir.Destroy()
	}
	if slices.Contains(names, tombstone) {
		err = dir.Settle(tombstone)
	} else {
		var w store.Writer
		if w, err = dir.Create(tombstone, store.Bulk); err == nil {
			err = errors.Join(w.Sync(), w.Close())
		}
	}
	if err != nil {
		return fmt.Errorf("mark as deleted: %w", err)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == tombstone })
	for _, name := range append(names, tombstone) {
		if err := remove(dir, name); err != nil {
			return err
		}
	}
	return dir.Destroy()
}
