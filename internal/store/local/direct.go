package local

import (
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"github.com/varve-storage/varve/internal/store"
)

// sectorBytes is the least that a disk may be able to read.
const sectorBytes = 512

// directReader reads past the page cache, or through it if the file system refuses.
type directReader struct {
	file   *os.File
	cached *reader
	buffer []byte
}

// directBuffers keeps those of closed readers, because a check opens a file for each step.
var directBuffers sync.Pool

// failedReader gives one error for every read.
type failedReader struct{ err error }

func (r failedReader) ReadAt([]byte, int64) (int, error) { return 0, r.err }

// Uncached is for store.Uncached.
func (r *reader) Uncached() store.ReadCloser {
	direct, err := r.openDirect()
	switch {
	case err == nil:
		return direct
	case store.IsOutage(err) || errors.Is(err, store.ErrUnreadable): // the cache would hide that
		return store.Borrowed{ReaderAt: failedReader{err}}
	}
	return store.Borrowed{ReaderAt: r}
}

func (r *reader) openDirect() (*directReader, error) {
	file, err := os.OpenFile(r.path, os.O_RDONLY|directFlag, 0)
	if err != nil {
		return nil, r.explain(err)
	}
	direct := &directReader{file: file, cached: r}
	if kept, ok := directBuffers.Get().(*[]byte); ok {
		direct.buffer = *kept
	}
	return direct, nil
}

func (r *directReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.read(p, off)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EINTR) {
		return r.cached.ReadAt(p, off)
	}
	return n, err
}

// read asks for whole pages and, if those fail, for no more sectors than p lies on.
func (r *directReader) read(p []byte, off int64) (int, error) {
	n, err := r.readAligned(p, off, store.Alignment)
	if errors.Is(err, store.ErrUnreadable) && (off|int64(len(p)))%store.Alignment != 0 {
		if n, err := r.readAligned(p, off, sectorBytes); !errors.Is(err, syscall.EINVAL) { // sectors may be larger
			return n, err
		}
	}
	return n, err
}

func (r *directReader) readAligned(p []byte, off int64, unit int) (int, error) {
	skip := int(off % int64(unit))
	length := (skip + len(p) + unit - 1) &^ (unit - 1)
	if len(r.buffer) < length {
		r.buffer = make([]byte, length+store.Alignment)
		r.buffer = r.buffer[-uintptr(unsafe.Pointer(&r.buffer[0]))%store.Alignment:]
	}
	// One call, as a second would start at the file's unaligned end.
	n, err := syscall.Pread(int(r.file.Fd()), r.buffer[:length], off-int64(skip))
	if err != nil {
		return 0, r.cached.explain(&os.PathError{Op: "read", Path: r.file.Name(), Err: err})
	}
	if n = copy(p, r.buffer[min(skip, n):n]); n == len(p) {
		return n, nil
	}
	// Some file systems end a read early at a bad sector. A file that has just grown looks
	// the same, and the caller's second try tells them apart.
	if info, err := r.file.Stat(); err != nil {
		return n, r.cached.explain(err)
	} else if info.Size() > off+int64(n) {
		return n, r.cached.explain(&os.PathError{Op: "read", Path: r.file.Name(), Err: store.ErrUnreadable})
	}
	return n, io.EOF
}

func (r *directReader) Close() error {
	directBuffers.Put(new(r.buffer))
	r.buffer = nil
	return r.file.Close()
}
