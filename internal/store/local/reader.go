package local

import (
	"container/list"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/varve-storage/varve/internal/store"
)

// maxFolioBytes is the most that the page cache reads, and fails, as one unit.
const maxFolioBytes = 2 << 20

// reader reads a file through a descriptor that may be closed between reads, as
// a store can have more files than a process has descriptors.
type reader struct {
	store   *Store
	path    string
	used    atomic.Bool   // since the clock hand last passed
	element *list.Element // guarded by store.descriptors.mu
	// uncachedEnd, unless 0, ends a range in which the page cache has failed bytes that the
	// disk gave. Each read of it through the cache would wait for the bad sector again.
	uncachedEnd atomic.Int64

	mu     sync.RWMutex // guards the rest, and is held to read
	file   *os.File     // nil while evicted
	fd     int
	closed bool
}

func (r *reader) reopen() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return fs.ErrClosed
	}
	if r.file != nil {
		return nil
	}
	if r.file, err = os.Open(r.path); err != nil {
		return r.explain(err)
	}
	r.fd = int(r.file.Fd())
	r.used.Store(true)
	r.store.descriptors.admit(r)
	return nil
}

// rlockOpen returns with the file open and mu held for reading.
func (r *reader) rlockOpen() error {
	for {
		if r.mu.RLock(); r.file != nil {
			r.used.Store(true)
			return nil
		}
		r.mu.RUnlock()
		if err := r.reopen(); err != nil {
			return err
		}
	}
}

func (r *reader) ReadAt(p []byte, off int64) (int, error) {
	r.store.reading <- struct{}{}
	defer func() { <-r.store.reading }()
	if err := r.rlockOpen(); err != nil {
		return 0, err
	}
	defer r.mu.RUnlock()
	if r.nearBadSector(off) {
		if n, err := r.readDirect(p, off); err == nil || errors.Is(err, io.EOF) || errors.Is(err, store.ErrUnreadable) {
			return n, err
		}
	}
	n, err := r.file.ReadAt(p, off)
	if err = r.explain(err); errors.Is(err, store.ErrUnreadable) {
		if got, err := r.readDirect(p, off); err == nil || errors.Is(err, io.EOF) {
			r.uncachedEnd.Store(off + int64(n) + maxFolioBytes)
			return got, err
		}
	}
	return n, err
}

func (r *reader) nearBadSector(off int64) bool {
	end := r.uncachedEnd.Load()
	return off < end && off >= end-2*maxFolioBytes
}

func (r *reader) readDirect(p []byte, off int64) (int, error) {
	direct, err := r.openDirect()
	if err != nil {
		return 0, err
	}
	defer func() { _ = direct.Close() }() // only read from
	return direct.read(p, off)
}

// explain makes every failure of the disk store.ErrUnreadable, and notes the file.
func (r *reader) explain(err error) error {
	if err == nil || !slices.ContainsFunc(diskErrors, func(known error) bool { return errors.Is(err, known) }) {
		return err
	}
	if r.store.root != "" { // else it is in no store, and nothing would remove the note
		r.store.suspect.Store(r.path, true)
	}
	if errors.Is(err, store.ErrUnreadable) {
		return err
	}
	return fmt.Errorf("%w (%w)", store.ErrUnreadable, err)
}

func (r *reader) TryReadAt(p []byte, off int64) bool { return r.TryScatterAt([][]byte{p}, off) }

// TryScatterAt is TryReadAt for consecutive bytes that go to many buffers.
func (r *reader) TryScatterAt(parts [][]byte, off int64) bool {
	length := 0
	for _, p := range parts {
		length += len(p)
	}
	if !r.mu.TryRLock() {
		return false
	}
	defer r.mu.RUnlock()
	if r.file == nil || length == 0 || r.nearBadSector(off) {
		return false
	}
	r.used.Store(true)
	return readCached(r.fd, parts, off, r.store.inMemory) == length
}

func (r *reader) Size() (int64, error) {
	info, err := os.Stat(r.path)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (r *reader) Close() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed = true; r.file != nil {
		r.store.descriptors.forget(r)
		err, r.file = r.file.Close(), nil
	}
	return err
}

// descriptors bounds the readers whose file is open, evicting by a clock.
type descriptors struct {
	limit int

	mu   sync.Mutex // guards open
	open list.List  // of *reader
}

// descriptorLimit leaves half of the process's descriptors to sockets and writers.
func descriptorLimit() int {
	limit := unix.Rlimit{Cur: 256}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // failing that, assume few
	return int(min(limit.Cur/2, 1<<16))
}

func (d *descriptors) admit(r *reader) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for steps := 2 * d.open.Len(); steps > 0 && d.open.Len() >= d.limit; steps-- {
		old := d.open.Front().Value.(*reader)
		if old.used.Swap(false) || !old.mu.TryLock() {
			d.open.MoveToBack(old.element)
			continue
		}
		d.open.Remove(old.element)
		_ = old.file.Close() // only read from
		old.file = nil
		old.mu.Unlock()
	}
	r.element = d.open.PushBack(r)
}

func (d *descriptors) forget(r *reader) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.open.Remove(r.element)
}
