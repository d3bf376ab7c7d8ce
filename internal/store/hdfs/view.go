package hdfs

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/store"
)

// escape makes a name acceptable to HDFS, which forbids colons.
var escape = strings.NewReplacer("%", "%25", ":", "%3A").Replace

// names returns the sorted names of the callers' files or directories.
func names(statuses []fileStatus, dirs bool) (sorted []string) {
	for _, e := range statuses {
		if name, err := url.PathUnescape(e.name); err == nil && e.isDir == dirs && store.CheckName(name) == nil {
			sorted = append(sorted, name)
		}
	}
	slices.Sort(sorted)
	return sorted
}

type view struct {
	store *Store
	key   string // the path within the store
	// id is the inode of the directory that holds the files, or 0 until it is known.
	// A new owner renames that directory, and only Destroy replaces it.
	id atomic.Uint64
}

// within calls f with a path of the directory, and again if it has been replaced.
func (v *view) within(f func(path string) error) error {
	known := v.id.Load()
	if known != 0 {
		if err := f(byID(known)); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	current, _, err := v.store.ownerDirectory(v.key)
	if err != nil {
		return err
	}
	if v.id.Store(current.id); current.id == 0 || current.id == known {
		return fs.ErrNotExist
	}
	return f(byID(current.id))
}

func (v *view) List() ([]string, error) {
	var statuses []fileStatus
	err := v.within(func(path string) (err error) {
		statuses, err = v.store.namenode.list(path, false)
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("list %s: %w", v.key, err)
	}
	return names(statuses, false), nil
}

func (v *view) Open(name string) (store.Reader, error) {
	if err := store.CheckName(name); err != nil {
		return nil, err
	}
	var file fileStatus
	err := v.within(func(path string) (err error) {
		file, err = v.store.namenode.stat(path + "/" + escape(name))
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open %s/%s: %w", v.key, name, err)
	}
	r := v.newReader(name, file.id, nil)
	r.settled.Store(file.settled)
	return r, nil
}

func (v *view) newReader(name string, id uint64, w *writer) *reader {
	r := &reader{store: v.store, path: v.key + "/" + name, id: id, writer: w}
	r.layout.Store(&layout{})
	return r
}
