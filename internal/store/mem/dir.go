package mem

import (
	"bytes"
	"fmt"
	"io/fs"

	"github.com/varve-storage/varve/internal/store"
)

type dir struct {
	store *Store
	path  string
	by    store.Owner
}

// change runs an operation that only the owner may do.
func (d *dir) change(kind, name string, op func(path string, faulty bool) error) error {
	path := d.path + "/" + name
	return d.store.run(kind, path, func(faulty bool) error {
		if d.store.closed || d.store.dirs[d.path] != d {
			return store.ErrFenced
		}
		return op(path, faulty)
	})
}

func (s *Store) find(path string) (*file, error) {
	if f := s.files[path]; f != nil {
		return f, nil
	}
	return nil, fmt.Errorf("%s: %w", path, fs.ErrNotExist)
}

func (d *dir) Create(name string, kind store.Kind) (store.Writer, error) {
	w := &writer{dir: d, name: name, file: &file{log: kind == store.Log}}
	return w, d.change("create", name, func(path string, _ bool) error {
		if err := store.CheckName(name); err != nil {
			return err
		}
		if d.store.files[path] != nil {
			return fmt.Errorf("%s: %w", path, fs.ErrExist)
		}
		d.store.files[path] = w.file
		return nil
	})
}

func (d *dir) Open(name string) (store.Reader, error) {
	r := &reader{store: d.store, path: d.path + "/" + name}
	err := d.store.run("open", r.path, func(bool) (err error) {
		r.file, err = d.store.find(r.path)
		return err
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (d *dir) Settle(name string) error {
	return d.change("settle", name, func(path string, _ bool) error {
		f, err := d.store.find(path)
		if err == nil {
			f.synced = len(f.data)
		}
		return err
	})
}

func (d *dir) List() (names []string, err error) {
	err = d.store.run("list", d.path, func(bool) error {
		names = children(d.store.files, d.path)
		return nil
	})
	return names, err
}

func (d *dir) Remove(name string) error {
	return d.change("remove", name, func(path string, _ bool) error {
		_, err := d.store.find(path)
		delete(d.store.files, path)
		return err
	})
}

func (d *dir) Check() error {
	return d.change("check", "", func(string, bool) error { return nil })
}

func (*dir) SetReplicas(int)             {}
func (*dir) Replicate(string, int) error { return nil }

func (d *dir) Destroy() error {
	return d.change("destroy", "", func(string, bool) error {
		if len(children(d.store.files, d.path)) > 0 {
			return fmt.Errorf("%s is not empty", d.path)
		}
		delete(d.store.dirs, d.path)
		return nil
	})
}

type writer struct {
	dir  *dir
	name string
	file *file
	err  error
}

func (w *writer) Append(p []byte) error {
	if w.err != nil {
		return w.err
	}
	w.err = w.dir.change("append", w.name, func(_ string, faulty bool) error {
		_, free := w.dir.store.space()
		n := int(min(int64(len(p)), free))
		if faulty {
			n = w.dir.store.rng.IntN(n + 1)
		}
		if w.file.data = append(w.file.data, p[:n]...); n < len(p) {
			return store.ErrNoSpace
		}
		return nil
	})
	return w.err
}

func (w *writer) AppendCold(p []byte) error { return w.Append(p) }

func (w *writer) Sync() error {
	if w.err == nil {
		w.err = w.dir.change("sync", w.name, func(string, bool) error {
			w.file.synced, w.file.named = len(w.file.data), true
			return nil
		})
	}
	return w.err
}

func (w *writer) Close() error { return nil }

type reader struct {
	store *Store
	path  string
	file  *file
}

func (r *reader) ReadAt(p []byte, off int64) (n int, err error) {
	err = r.store.run("read", r.path, func(faulty bool) (err error) {
		if r.store.files[r.path] != r.file {
			return fmt.Errorf("%s: %w", r.path, fs.ErrNotExist)
		}
		if r.file.spoilt(off, len(p)) {
			return fmt.Errorf("%s: %w", r.path, store.ErrUnreadable)
		}
		if !faulty {
			n, err = bytes.NewReader(r.file.data).ReadAt(p, off)
		}
		return err
	})
	return n, err
}

// TryReadAt succeeds half of the time, so that callers take both of their paths.
func (r *reader) TryReadAt(p []byte, off int64) bool {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	return r.store.rng.IntN(2) == 0 && r.store.files[r.path] == r.file && !r.file.spoilt(off, len(p)) &&
		off <= int64(len(r.file.data)) && copy(p, r.file.data[off:]) == len(p)
}

func (r *reader) Size() (int64, error) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	return int64(len(r.file.data)), nil
}

func (r *reader) Close() error { return nil }
