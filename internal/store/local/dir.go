package local

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/store"
)

type view struct {
	store *Store
	key   string // the path within the store
}

func (v view) Open(name string) (store.Reader, error) {
	if err := errors.Join(store.CheckPath(v.key), store.CheckName(name)); err != nil {
		return nil, err
	}
	r := &reader{store: v.store, path: filepath.Join(v.store.root, v.key, name)}
	if err := r.reopen(); err != nil {
		return nil, err
	}
	return r, nil
}

func (v view) List() ([]string, error) {
	if err := store.CheckPath(v.key); err != nil {
		return nil, err
	}
	return readNames(filepath.Join(v.store.root, v.key), false)
}

type dir struct {
	view
	path     string
	by       store.Owner
	fenced   atomic.Bool
	reusable sync.Map // the store.Kind of each such file that was written and closed with no fault, by name
}

// toChange returns the path of a file that the caller is about to change.
func (d *dir) toChange(name string) (string, error) {
	if d.fenced.Load() {
		return "", store.ErrFenced
	}
	return filepath.Join(d.path, name), store.CheckName(name)
}

func (d *dir) Create(name string, kind store.Kind) (store.Writer, error) {
	path, err := d.toChange(name)
	if err != nil {
		return nil, err
	}
	w := &writer{dir: d, kind: kind}
	flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
	if kind != store.Bulk {
		if w.filled = d.store.spares.take(path, kind); w.filled > 0 {
			flags = os.O_WRONLY
		}
	}
	if w.file, err = os.OpenFile(path, flags, fileMode); err != nil {
		return nil, d.store.explain(err)
	}
	return w, nil
}

func (d *dir) Settle(name string) error {
	path, err := d.toChange(name)
	if err != nil {
		return err
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	err = f.Sync()
	// A sync that failed in a dead process leaves pages that look clean and are
	// not on the disk.
	dropCache(f)
	return errors.Join(err, f.Close())
}

func (d *dir) owner() store.Owner {
	if d == nil {
		return store.Owner{}
	}
	return d.by
}

func (d *dir) Check() error {
	if d.fenced.Load() {
		return store.ErrFenced
	}
	return nil
}

func (*dir) SetReplicas(int)             {}
func (*dir) Replicate(string, int) error { return nil }

func (d *dir) Remove(name string) error {
	path, err := d.toChange(name)
	if err != nil {
		return err
	}
	_, suspect := d.store.suspect.LoadAndDelete(path) // new data must not land on its bad sector
	if kind, ok := d.reusable.LoadAndDelete(name); !ok || suspect || !d.store.spares.keep(path, kind.(store.Kind)) {
		err = os.Remove(path)
	}
	// Sync even if the file is gone: an earlier call may have failed half way.
	if syncErr := syncPath(d.path); syncErr != nil {
		return syncErr
	}
	return err
}

func (d *dir) Destroy() error {
	d.store.mu.Lock()
	defer d.store.mu.Unlock()
	if d.fenced.Load() {
		return store.ErrFenced
	}
	if err := os.Remove(d.path); err != nil {
		return err
	}
	d.fenced.Store(true)
	delete(d.store.owners, d.key)
	return syncPath(filepath.Dir(d.path))
}
