package local

import (
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// deletionsDir has an empty file for each deletion, whose name says all that is needed.
	// So they take next to no room, and copying over an earlier copy can only add to them.
	deletionsDir = "deletions"
	// leftoversDir takes the directories that are set aside.
	leftoversDir = "leftovers"
	// maxDeletions bounds the deletions that are remembered. The oldest is forgotten first.
	maxDeletions = 10_000

	deletionFormat = "%016x-%016x-%016x-%x-%016x"
)

// deletion is a store.Deletion as it is kept.
type deletion struct {
	time       int64
	dir        uint64 // the hash of the directory's path
	set        uint64
	lastNumber uint64
	storeID    uint64 // the identity of the store that recorded it
}

func (d deletion) name() string {
	return fmt.Sprintf(deletionFormat, d.time, d.dir, d.set, d.lastNumber, d.storeID)
}

func hash(text string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text)) // it cannot fail
	return h.Sum64()
}

// deletions is a store's record of what it has deleted.
type deletions struct {
	root    string
	storeID uint64

	mu    sync.Mutex // guards the rest and the files
	byDir map[uint64][]deletion
	all   []deletion // oldest first
}

func (r *deletions) path(d deletion) string { return filepath.Join(r.root, deletionsDir, d.name()) }

// load reads the record. One that cannot be read is taken for empty: a directory that
// an earlier copy left behind is then served, which loses nothing.
func (r *deletions) load() {
	r.byDir = map[uint64][]deletion{}
	names, _ := readNames(filepath.Join(r.root, deletionsDir), false)
	for _, name := range names {
		var d deletion
		if _, err := fmt.Sscanf(name, deletionFormat, &d.time, &d.dir, &d.set, &d.lastNumber, &d.storeID); err == nil && d.name() == name {
			r.all, r.byDir[d.dir] = append(r.all, d), append(r.byDir[d.dir], d)
		}
	}
}

// adopt takes over the deletions that were recorded by the store that this one is a copy of,
// if their directories are gone. Such a directory can then be put back into a store that has moved.
func (r *deletions) adopt() {
	present := map[uint64]bool{}
	parents, err := readNames(r.root, true)
	for _, parent := range parents {
		if parent != deletionsDir && parent != leftoversDir && parent != "lost+found" {
			names, listErr := readNames(filepath.Join(r.root, parent), true)
			for _, name := range names {
				present[hash(parent+"/"+name)] = true
			}
			err = cmp.Or(err, listErr)
		}
	}
	for _, d := range r.all {
		if ours := d; err == nil && d.storeID != r.storeID && !present[d.dir] {
			ours.storeID = r.storeID
			_ = os.Rename(r.path(d), r.path(ours)) // it is tried again at the next start
		}
	}
	r.all = nil
	r.load()
	r.trim()
}

// trim forgets what is over the bound. The caller holds mu, or is alone.
func (r *deletions) trim() {
	for ; len(r.all) > maxDeletions; r.all = r.all[1:] {
		old := r.all[0]
		_ = os.Remove(r.path(old)) // one that stays goes at the next start
		if r.byDir[old.dir] = slices.DeleteFunc(r.byDir[old.dir], func(d deletion) bool { return d == old }); len(r.byDir[old.dir]) == 0 {
			delete(r.byDir, old.dir)
		}
	}
}

// Deletions implements store.Copyable.
func (v view) Deletions() (all []store.Deletion) {
	r := &v.store.deletions
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.byDir[hash(v.key)] {
		all = append(all, store.Deletion{Set: d.set, LastNumber: d.lastNumber, Time: d.time, Here: d.storeID == r.storeID})
	}
	return all
}

// ModTime implements store.Copyable.
func (v view) ModTime(name string) (time.Time, error) {
	if err := errors.Join(store.CheckPath(v.key), store.CheckName(name)); err != nil {
		return time.Time{}, err
	}
	info, err := os.Stat(filepath.Join(v.store.root, v.key, name))
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}

// RecordDeletion implements store.CopyableDir.
func (d *dir) RecordDeletion(of store.Deletion) error {
	if err := d.Check(); err != nil {
		return err
	}
	r := &d.store.deletions
	r.mu.Lock()
	defer r.mu.Unlock()
	made := deletion{of.Time, hash(d.key), of.Set, of.LastNumber, r.storeID}
	parent := filepath.Dir(r.path(made))
	if err := makeDirs(parent); err != nil {
		return err
	}
	f, err := os.OpenFile(r.path(made), os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.all, r.byDir[made.dir] = append(r.all, made), append(r.byDir[made.dir], made)
	r.trim()
	return errors.Join(f.Close(), syncPath(parent))
}

// SetAside implements store.CopyableDir.
func (d *dir) SetAside(of store.Deletion) (where string, err error) {
	if err := d.Check(); err != nil {
		return "", err
	}
	parent := filepath.Join(d.store.root, leftoversDir, time.Now().UTC().Format("20060102T150405Z"), filepath.Dir(d.key))
	where = filepath.Join(parent, filepath.Base(d.key))
	if err = makeDirs(parent); err == nil {
		err = os.Rename(d.path, where)
	}
	if err != nil {
		return "", err
	}
	if err := errors.Join(syncPath(parent), makeDirs(d.path)); err != nil {
		return "", err
	}
	return where, d.RecordDeletion(of)
}
