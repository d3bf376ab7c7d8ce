// Package fileset keeps the data and log files of one directory, and the
// manifest that lists them.
//
// A file counts only once a durable manifest lists it, and is removed only once
// a durable manifest does not. So a missing file is always noticed.
package fileset

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// Set is one directory's files, for their owner. It is safe for concurrent use.
type Set struct {
	dir      store.Dir
	logger   *slog.Logger
	onDamage func(*File, error) // set in an inspection, which records damage and goes on
	found    []string           // the files other than manifests that Open saw; Recover clears it
	tooOld   error              // why Recover must refuse the manifest

	replacements atomic.Uint64

	// saveMu guards manifests, and is held while one is written. It comes before mu.
	saveMu    sync.Mutex
	manifests []string // manifest files that may exist, oldest first

	// mu guards the rest and the files' fields. It is never held across I/O.
	mu         sync.Mutex
	manifest   manifest
	changes    uint64 // counts changes that must be saved before a commit counts
	saved      uint64 // how many of them are durable
	summarized uint64 // how many of them the manifest's Summary has taken in
	nextNumber uint64
	// edited says that the set has been changed since it was opened, and not only
	// recovered, checked or compacted. Until then its manifests keep their age, so that trying
	// a copy out does not make that look newer than the store which is next copied over it.
	edited bool
	// committedSeq is the last durable batch, in a log or a data file.
	committedSeq uint64
	// obsolete has the names of the files to remove, each with the number of changes that must
	// be saved first.
	obsolete map[string]uint64
}

// Create starts a set in an empty directory. Replicas is as for SetReplicas.
func Create(dir store.Dir, meta json.RawMessage, replicas int, logger *slog.Logger) (*Set, error) {
	s := &Set{
		dir: dir, logger: logger, nextNumber: firstNumber, obsolete: map[string]uint64{},
		manifest: manifest{Set: rand.Uint64(), Meta: meta, Replicas: replicas, Files: []*File{}},
	}
	dir.SetReplicas(replicas)
	// Saving twice leaves an unreadable first manifest with just one meaning:
	// that creation was cut short.
	for range 2 {
		s.changes++
		if err := s.Save(); err != nil {
			return nil, err
		}
		// A copy that goes by names, sizes and times must not take a file for an earlier set's.
		for _, d := range deletions(dir) {
			s.nextNumber = max(s.nextNumber, d.LastNumber+1)
		}
	}
	return s, nil
}

// Meta returns what Create or SetMeta was last given.
func (s *Set) Meta() json.RawMessage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.Meta
}

// SetMeta durably replaces Meta, and lists finished drafts in the same step. Calls must
// not overlap. After an error nothing has changed and the drafts are discarded, but a
// crash before the next commit may leave either state.
func (s *Set) SetMeta(meta json.RawMessage, added ...*File) error {
	old := s.Meta()
	s.rearrange(func() {
		s.edited = s.edited || len(added) > 0 || !onlyBookkeeping(old, meta)
		s.manifest.Meta, s.manifest.Files = meta, append(s.manifest.Files, added...)
	})
	err := s.Save()
	if err != nil {
		for _, f := range added {
			f.retire()
		}
		s.change(func() {
			s.manifest.Meta = old
			s.unlist(func(f *File) bool { return slices.Contains(added, f) })
		})
	}
	return err
}

func (s *Set) change(f func()) {
	s.rearrange(func() {
		s.edited = true
		f()
	})
}

// rearrange is like change, for a change that leaves the set's content as it is and so is no edit.
func (s *Set) rearrange(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changes++
	f()
}

// advanceWritten makes the next manifest count as later than these batches. The caller holds mu,
// or is alone.
func (s *Set) advanceWritten(batches []datafile.Summary) {
	for _, b := range batches {
		s.manifest.Written = max(s.manifest.Written, b.Time().UnixNano())
	}
}

// Seq returns the highest sequence number that has reached a data file.
func (s *Set) Seq() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.Seq
}

// SetLiveBytes has the next manifest carry that figure, for Peek. It reports whether
// the figure is new.
func (s *Set) SetLiveBytes(n int64) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if changed = s.manifest.LiveBytes != n; changed {
		s.manifest.LiveBytes, s.manifest.Summary = n, nil
	}
	return changed
}

// StoredBytes returns the size of the listed files.
func (s *Set) StoredBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.storedBytes()
}

// Check returns nil if the directory is still this owner's.
func (s *Set) Check() error { return s.dir.Check() }

// DropLogs removes the finished logs that hold no batch after seq.
func (s *Set) DropLogs(seq uint64) error {
	s.mu.Lock()
	s.unlist(func(f *File) bool { return f.transient() && f.State != stateOpen && f.LastSeq <= seq })
	s.mu.Unlock()
	return s.Save()
}

// unlist takes files that nobody reads out of the manifest, to be removed after the next save.
// The caller holds mu.
func (s *Set) unlist(redundant func(*File) bool) {
	s.manifest.Files = slices.DeleteFunc(s.manifest.Files, func(f *File) bool {
		if !redundant(f) {
			return false
		}
		s.changes++
		for _, name := range f.names() {
			s.obsolete[name] = s.changes
		}
		return true
	})
}

func (s *Set) newID(role datafile.Role) datafile.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nextNumber++
	return datafile.ID{Number: s.nextNumber - 1, Role: role, Set: s.manifest.Set}
}

// Save makes every change to the manifest durable, and removes the files that it
// no longer lists.
func (s *Set) Save() error {
	s.mu.Lock()
	wanted, clean := s.changes, s.saved == s.changes
	s.mu.Unlock()
	if clean {
		return nil
	}
	return s.save(wanted)
}

// save writes a manifest, unless that many changes are durable by the time it has saveMu.
func (s *Set) save(wanted uint64) error {
	wrote, err := s.writeManifest(wanted)
	if wrote {
		s.removeObsolete()
	}
	return err
}

func (s *Set) writeManifest(wanted uint64) (wrote bool, err error) {
	s.saveMu.Lock()
	defer s.saveMu.Unlock()
	s.mu.Lock()
	if s.saved >= wanted {
		s.mu.Unlock()
		return false, nil
	}
	changes := s.changes
	s.manifest.Summary = s.summary()
	s.manifest.Written = nextWritten(s.manifest.Written, s.edited)
	s.manifest.Removed = slices.Sorted(maps.Keys(s.obsolete))
	payload, err := json.Marshal(s.manifest)
	s.mu.Unlock()
	if err != nil {
		return false, err
	}
	id := s.newID(datafile.Manifest)
	if err := datafile.WriteDocument(s.dir, id.Number, id.Role, payload); err != nil {
		if remove(s.dir, id.Name()) != nil {
			s.manifests = append(s.manifests, id.Name())
		}
		return false, err
	}
	// Recovery takes an unreadable manifest for torn if an older one is there,
	// so nothing may rely on this one until the older ones are gone.
	s.manifests = append(s.manifests, id.Name())
	for len(s.manifests) > 1 {
		if err := remove(s.dir, s.manifests[0]); err != nil {
			return false, err
		}
		s.manifests = s.manifests[1:]
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.saved = changes
	return true, nil
}

// removeObsolete removes the obsolete files that no durable manifest lists. What stays is tried
// again after the next save.
func (s *Set) removeObsolete() {
	s.mu.Lock()
	obsolete, saved := maps.Clone(s.obsolete), s.saved
	s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(obsolete)) {
		if obsolete[name] <= saved && remove(s.dir, name) == nil {
			s.mu.Lock()
			delete(s.obsolete, name)
			s.mu.Unlock()
		}
	}
}

// discard removes a file that was never listed.
func (s *Set) discard(name string) {
	if remove(s.dir, name) != nil {
		s.mu.Lock()
		s.obsolete[name] = 0
		s.mu.Unlock()
	}
}

// Close closes the files' readers. Appenders must have been closed.
func (s *Set) Close() {
	s.mu.Lock()
	files := slices.Clone(s.manifest.Files)
	s.mu.Unlock()
	for _, f := range files {
		f.retire()
	}
}

func remove(dir store.Dir, name string) error {
	if err := dir.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove %s: %w", name, err)
	}
	return nil
}
