// Package store is the one interface between Varve and whatever keeps its
// bytes: directories of append-only files, each directory with one owner.
//
// Nothing above it overwrites or renames a file. Errors wrap fs.ErrExist,
// fs.ErrNotExist, ErrNoSpace or ErrFenced where one of those is the cause.
// The storetest package holds the suite that every backend passes.
package store

import (
	"errors"
	"io"
	"syscall"
)

// Alignment is the unit of offsets, lengths and buffer addresses that lets
// Writer.AppendCold bypass the operating system's cache.
const Alignment = 4096

var (
	// ErrNoSpace means that the store is full or a quota is used up.
	ErrNoSpace error = syscall.ENOSPC
	// ErrFenced means that the directory has another owner now, or was released.
	ErrFenced = errors.New("no longer the owner of this directory")
)

// Store is a set of directories. It is safe for concurrent use.
type Store interface {
	// Own takes ownership of a directory, such as "volumes/disk0", durably
	// creating it if need be. From then on the previous owner can create,
	// append, sync and remove nothing. What List shows after Own is durable.
	Own(path string) (Dir, error)
	// Dirs returns the sorted names of the directories directly under parent,
	// and none if parent does not exist.
	Dirs(parent string) ([]string, error)
	// Space reports the store's capacity and how much of it is free.
	Space() (totalBytes, freeBytes int64, err error)
	// Close fences every directory and releases the store.
	Close() error
}

// Usage tells a backend how a new file will be written.
type Usage int

const (
	// Bulk files read back as exactly what was appended.
	Bulk Usage = iota
	// Log files get small appends with a sync after each. A backend may
	// preallocate them or reuse a removed one, so arbitrary bytes may follow
	// what was appended, and may stand in place of what was not yet synced.
	Log
)

// Dir is an owned directory. It is safe for concurrent use.
type Dir interface {
	// Create makes a file that must not exist. Its name is durable once the
	// first Sync has returned.
	Create(name string, usage Usage) (Writer, error)
	// Open opens a file, which may still be growing, for reading.
	Open(name string) (Reader, error)
	// Settle makes what a previous owner left in a file final and durable, so
	// that what is read from it afterwards survives a power loss.
	Settle(name string) error
	// List returns the sorted names of the files.
	List() ([]string, error)
	// Remove durably removes a file. Its readers and writer must be closed.
	Remove(name string) error
	// Destroy removes the directory, which must be empty, and gives it up.
	Destroy() error
}

// Writer appends to one file, from one goroutine at a time. After any error
// every later Append and Sync fails too: a failed sync may have dropped data
// that a second one would call durable.
type Writer interface {
	// Append adds p to the end of the file, where readers can see it.
	Append(p []byte) error
	// AppendCold is Append for data that is not worth caching.
	AppendCold(p []byte) error
	// Sync makes everything appended so far durable.
	Sync() error
	// Close releases the writer. It does not sync.
	Close() error
}

// Reader reads one file. It is safe for concurrent use.
type Reader interface {
	io.ReaderAt
	// TryReadAt fills p if that needs no wait for a disk or a network, and
	// reports whether it did. It does not allocate.
	TryReadAt(p []byte, off int64) bool
	// Size returns the file's current length.
	Size() (int64, error)
	Close() error
}
