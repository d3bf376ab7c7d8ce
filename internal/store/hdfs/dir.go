package hdfs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/store"
)

const (
	createExclusive = 0x01
	// createReplicated overrides an erasure coding policy, under which Sync does nothing.
	createReplicated = 0x80
)

type dir struct {
	view
	// path has this owner's name in it, so it stops existing when another server takes over.
	// Every change to the directory goes through it, never through the view's inode.
	path     string
	fenced   atomic.Bool
	replicas atomic.Int64
	writers  sync.Map // by name, the files that are being written or closed

	unsynced   sync.Map   // the names that a quota kept Settle from syncing
	unsyncedMu sync.Mutex // is held to sync them
}

func (d *dir) knownFenced() error {
	if d.fenced.Load() || d.store.closed.Load() {
		return store.ErrFenced
	}
	return nil
}

// Check makes one call to the namenode.
func (d *dir) Check() error {
	if err := d.knownFenced(); err != nil {
		return err
	}
	_, err := d.store.namenode.stat(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		d.fenced.Store(true)
		return store.ErrFenced
	}
	return err
}

// explain names the file, and puts ErrFenced in place of an error that a fence caused.
func (d *dir) explain(action, name string, err error) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, errGaveUp) && errors.Is(d.Check(), store.ErrFenced) {
		err = store.ErrFenced
	}
	return fmt.Errorf("%s %s: %w", action, path.Join(d.key, name), err)
}

// change calls f with the path of a file that it is to change.
func (d *dir) change(action, name string, f func(path string) error) error {
	if err := cmp.Or(d.knownFenced(), store.CheckName(name)); err != nil {
		return err
	}
	return d.explain(action, name, f(d.pathOf(name)))
}

func (d *dir) pathOf(name string) string { return d.path + "/" + escape(name) }

func (d *dir) writing(name string) *writer {
	value, _ := d.writers.Load(name)
	w, _ := value.(*writer)
	return w
}

func (d *dir) Open(name string) (store.Reader, error) {
	if w := d.writing(name); w != nil {
		return d.newReader(name, w.id, w), nil
	}
	return d.view.Open(name)
}

func (d *dir) Create(name string, _ store.Kind) (store.Writer, error) {
	s := d.store
	w := &writer{dir: d, name: name, replicas: cmp.Or(int(d.replicas.Load()), s.replicas), done: make(chan struct{})}
	err := d.change("create", name, func(path string) error {
		defer s.paths.lock(path)()
		request := pathRequest(path).with(2, message{}.withNumber(1, fileMode)).withText(3, s.clientName).
			withNumber(4, createExclusive|createReplicated).withFlag(5, false).withNumber(6, uint64(w.replicas)).withNumber(7, blockBytes)
		response, repeated, err := s.namenode.change("create", request)
		file := parseFileStatus(response.part(1))
		if repeated && isException(err, "already the current lease holder") && d.writing(name) == nil {
			// The file is this store's, and no writer has it: an unanswered attempt made it.
			if file, err = s.namenode.stat(path); err == nil && s.orphans.has(orphan{file.id, path}) {
				err = fs.ErrExist
			}
		}
		if w.id = file.id; err == nil {
			d.writers.Store(name, w)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (d *dir) Remove(name string) error {
	return d.change("remove", name, func(path string) error {
		w := d.writing(name)
		removed, repeated, err := d.store.namenode.remove(path)
		if err != nil {
			return err
		}
		d.writers.CompareAndDelete(name, w)
		d.unsynced.Delete(name)
		switch {
		case removed:
			return nil
		case repeated:
			return d.Check()
		}
		return fs.ErrNotExist
	})
}

func (d *dir) SetReplicas(n int) { d.replicas.Store(int64(max(n, 0))) }

func (d *dir) Replicate(name string, n int) error {
	return d.change("replicate", name, func(path string) error {
		response, err := d.store.namenode.call("setReplication", pathRequest(path).withNumber(2, uint64(cmp.Or(max(n, 0), d.store.replicas))))
		if err == nil && !response.flag(1) {
			err = fs.ErrNotExist
		}
		return err
	})
}

func (d *dir) Destroy() error {
	if err := d.knownFenced(); err != nil {
		return err
	}
	namenode := d.store.namenode
	removed, repeated, err := namenode.remove(d.path)
	if err == nil && !removed {
		// The inode is still there if a new owner took it before the first attempt.
		if _, err = namenode.stat(byID(d.id.Load())); err == nil || (!repeated && errors.Is(err, fs.ErrNotExist)) {
			err = store.ErrFenced
		} else if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err != nil {
		return d.explain("destroy", "", err)
	}
	d.fenced.Store(true)
	// Either is not empty if the directory has been made again, or has others under it.
	for _, parent := range []string{path.Dir(d.path), d.store.path(d.key)} {
		if _, _, err := namenode.remove(parent); err != nil && !isException(err, "PathIsNotEmpty") {
			return fmt.Errorf("destroy %s: %w", d.key, err)
		}
	}
	return nil
}
