package local

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"unsafe"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// fillBytes is how far ahead a new log is filled with zeros, so that most
	// syncs find its size and extents unchanged.
	fillBytes = 256 << 10
	// writebackBytes is the size of append that starts its way to the disk at once.
	writebackBytes = 256 << 10
)

var zeros [fillBytes]byte

type writer struct {
	dir      *dir
	kind     store.Kind
	file     *os.File
	direct   *os.File // the same file, bypassing the cache; opened on demand
	noDirect bool     // the file system has refused that
	size     int64
	filled   int64 // length of a reused file or a log, stale bytes and zeros included
	named    bool  // the directory entry is durable
	err      error
}

// do runs one step, unless an earlier one failed or the directory is lost.
func (w *writer) do(step func() error) error {
	if w.err == nil && !w.dir.fenced.Load() {
		w.err = w.dir.store.explain(step())
	}
	if w.err == nil && w.dir.fenced.Load() {
		w.err = store.ErrFenced
	}
	return w.err
}

func (w *writer) Append(p []byte) error { return w.do(func() error { return w.append(p) }) }

func (w *writer) append(p []byte) error {
	if _, err := w.file.WriteAt(p, w.size); err != nil {
		return err
	}
	if w.kind != store.Log && len(p) >= writebackBytes {
		startWriteback(w.file, w.size, int64(len(p)))
	}
	if w.size += int64(len(p)); w.kind == store.Log && w.size > w.filled {
		n, _ := w.file.WriteAt(zeros[:], w.size) // without it syncs are only slower
		w.filled = w.size + int64(n)
	}
	return nil
}

func (w *writer) AppendCold(p []byte) error {
	return w.do(func() (err error) {
		address := uintptr(unsafe.Pointer(unsafe.SliceData(p)))
		if w.noDirect || (address|uintptr(len(p))|uintptr(w.size))%store.Alignment != 0 {
			return w.append(p)
		}
		if w.direct == nil {
			w.direct, err = os.OpenFile(w.file.Name(), os.O_WRONLY|directFlag, 0)
		}
		if err == nil {
			_, err = w.direct.WriteAt(p, w.size)
		}
		if errors.Is(err, syscall.EINVAL) {
			w.noDirect = true
			return w.append(p)
		}
		w.size += int64(len(p))
		return err
	})
}

func (w *writer) Sync() error {
	return w.do(func() error {
		if err := syncData(w.file); err != nil || w.named {
			return err
		}
		w.named = true
		return syncPath(w.dir.path)
	})
}

// Shared is for store.Shared.
func (w *writer) Shared() bool { return isShared(w.file) }

func (w *writer) Close() error {
	if w.kind == store.Data && w.filled > w.size && !w.dir.fenced.Load() && !w.Shared() {
		_ = w.file.Truncate(w.size) // stale bytes only take space
	}
	err := w.file.Close()
	if w.direct != nil {
		err = errors.Join(err, w.direct.Close())
	}
	if err == nil && w.err == nil && w.kind != store.Bulk {
		w.dir.reusable.Store(filepath.Base(w.file.Name()), w.kind)
	}
	return err
}
