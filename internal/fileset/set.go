// Package fileset keeps the data and log files of one directory, and the
// manifest that lists them.
//
// A file counts only once a durable manifest lists it, and is removed only once
// a durable manifest does not. So a missing file is always noticed, and a file
// that is not listed is always debris.
package fileset

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"github.com/varve-storage/varve/internal/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// state says how to find a file's batches.
type state string

const (
	stateOpen    state = "open"    // being written: End is a lower bound
	stateClosed  state = "closed"  // ends at End, with no footer
	stateSealed  state = "sealed"  // ends at End, and a footer follows
	stateIndexed state = "indexed" // ends at End, and has a footer file
)

// File is an entry of the manifest. Only ID and Reader are for use outside.
type File struct {
	datafile.ID
	State state `json:"state"`
	End   int64 `json:"end"`
	// Kept marks a log whose batches a crash left in no data file. It serves as
	// a data file from then on.
	Kept bool `json:"kept,omitempty"`

	Reader store.Reader `json:"-"`

	lastSeq   uint64
	sizeBytes int64
}

// transient reports whether f is a log that data files will make redundant.
func (f *File) transient() bool { return f.Role == datafile.Log && !f.Kept }

type manifest struct {
	// Meta is the owner's description of what the files hold.
	Meta  json.RawMessage `json:"meta"`
	Files []*File         `json:"files"`
}

// Stored is a durable batch and the file that it is in.
type Stored struct {
	File *File
	datafile.Summary
}

// Set is one directory's files. It is safe for concurrent use.
type Set struct {
	dir store.Dir

	// saveMu guards manifests, and is held while one is written. It comes before mu.
	saveMu    sync.Mutex
	manifests []string // manifest files that may exist, oldest first

	// mu guards the rest and the files' fields. It is never held across I/O.
	mu         sync.Mutex
	manifest   manifest
	changes    uint64 // counts changes that must be saved before a commit counts
	saved      uint64 // how many of them are durable
	nextNumber uint64
	debris     []string // files to remove after the next save
}

// Create starts a set in an empty directory.
func Create(dir store.Dir, meta json.RawMessage) (*Set, error) {
	s := &Set{dir: dir, manifest: manifest{Meta: meta, Files: []*File{}}, nextNumber: firstNumber}
	// Saving twice leaves an unreadable first manifest with just one meaning:
	// that creation was cut short.
	for range 2 {
		s.changes++
		if err := s.save(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Meta returns what Create was given.
func (s *Set) Meta() json.RawMessage { return s.manifest.Meta }

// StoredBytes returns the size of the listed files.
func (s *Set) StoredBytes() (total int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.manifest.Files {
		total += f.sizeBytes
	}
	return total
}

// DropLogs removes the finished logs that hold no batch after seq.
func (s *Set) DropLogs(seq uint64) error {
	s.mu.Lock()
	s.unlist(func(f *File) bool { return f.transient() && f.State != stateOpen && f.lastSeq <= seq })
	s.mu.Unlock()
	return s.save()
}

// unlist turns files that nobody reads into debris. The caller holds mu.
func (s *Set) unlist(redundant func(*File) bool) {
	s.manifest.Files = slices.DeleteFunc(s.manifest.Files, func(f *File) bool {
		if !redundant(f) {
			return false
		}
		s.debris = append(s.debris, f.Name())
		s.changes++
		return true
	})
}

func (s *Set) takeNumber() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nextNumber++
	return s.nextNumber - 1
}

// save makes every change so far durable.
func (s *Set) save() error {
	s.mu.Lock()
	clean := s.saved == s.changes
	s.mu.Unlock()
	if clean {
		return nil
	}
	s.saveMu.Lock()
	defer s.saveMu.Unlock()

	s.mu.Lock()
	changes, debris, clean := s.changes, slices.Clone(s.debris), s.saved == s.changes
	payload, err := json.Marshal(s.manifest)
	s.mu.Unlock()
	if clean || err != nil {
		return err
	}
	id := datafile.ID{Number: s.takeNumber(), Role: datafile.Manifest}
	if err := datafile.WriteDocument(s.dir, id.Number, id.Role, payload); err != nil {
		if remove(s.dir, id.Name()) != nil {
			s.manifests = append(s.manifests, id.Name())
		}
		return err
	}
	// Recovery takes an unreadable manifest for torn if an older one is there,
	// so nothing may rely on this one until the older ones are gone.
	s.manifests = append(s.manifests, id.Name())
	for len(s.manifests) > 1 {
		if err := remove(s.dir, s.manifests[0]); err != nil {
			return err
		}
		s.manifests = s.manifests[1:]
	}
	s.mu.Lock()
	s.saved, s.debris = changes, s.debris[len(debris):]
	s.mu.Unlock()
	for _, name := range debris {
		s.discard(name)
	}
	return nil
}

// discard removes a file that no manifest lists, now or after the next save.
func (s *Set) discard(name string) {
	if remove(s.dir, name) != nil {
		s.mu.Lock()
		s.debris = append(s.debris, name)
		s.mu.Unlock()
	}
}

// Close closes the files' readers. Appenders must have been closed.
func (s *Set) Close() (err error) {
	s.mu.Lock()
	files := slices.Clone(s.manifest.Files)
	s.mu.Unlock()
	for _, f := range files {
		if f.Reader != nil {
			err = errors.Join(err, f.Reader.Close())
		}
	}
	return err
}

func remove(dir store.Dir, name string) error {
	if err := dir.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove %s: %w", name, err)
	}
	return nil
}
