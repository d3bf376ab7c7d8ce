package store

import "time"

// Copyable is a View of a store that people copy with ordinary tools. Copying over an
// earlier copy removes nothing, so the store keeps a record of what it has deleted.
type Copyable interface {
	// Deletions returns the recorded deletions of this directory.
	Deletions() []Deletion
	// ModTime returns when a file was last written, by the server or by a copy.
	ModTime(name string) (time.Time, error)
}

// CopyableDir is the Dir of such a store.
type CopyableDir interface {
	Copyable
	// RecordDeletion durably records that this store is deleting the directory.
	RecordDeletion(Deletion) error
	// SetAside moves all the files to a place that the store does not use, and returns
	// that place. The deletion then counts as made here.
	SetAside(Deletion) (where string, err error)
}

// Deletion says that what a directory once held was deleted.
type Deletion struct {
	// Set identifies the files that were deleted, and LastNumber is the highest number that its files had.
	Set, LastNumber uint64
	// Time, in Unix nanoseconds, is after its last change.
	Time int64
	// Here says that it was deleted in this very store, and not in one that this is a
	// copy of. If it is there all the same, somebody has put it back.
	Here bool
}

// Shared reports whether a file has been given a second name, as by cp -al. What is
// written to it would then change the copy too.
func Shared(w Writer) bool {
	backend, ok := w.(interface{ Shared() bool })
	return ok && backend.Shared()
}
