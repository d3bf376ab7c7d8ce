package local

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// These bound how many files are kept, and for how long data files are. Spare data files do
	// not raise the peak of space used, because new files take them first.
	spareLogs, spareDataFiles = 2, 8
	spareTime                 = 3 * time.Second
	// A smaller data file is not worth keeping.
	minSpareDataBytes = 4 << 20
)

// spares keeps removed files for reuse. Space that was written before needs no
// allocation, no journal commit and no new cache pages, and so is about twice as fast.
type spares struct {
	root string

	mu    sync.Mutex // guards the rest and the files
	files [spareLogs + spareDataFiles]spare
	timer *time.Timer
}

type spare struct {
	size int64 // 0 where there is no file
	kept time.Time
}

func (s *spares) path(i int) string { return filepath.Join(s.root, ".spare"+strconv.Itoa(i)) }

// find returns a position in files for that kind, which holds a file if taken is set and is
// otherwise free. It returns -1 if there is none.
func (s *spares) find(kind store.Kind, taken bool) int {
	first, end := 0, spareLogs
	if kind == store.Data {
		first, end = spareLogs, len(s.files)
	}
	if i := slices.IndexFunc(s.files[first:end], func(f spare) bool { return (f.size > 0) == taken }); i >= 0 {
		return first + i
	}
	return -1
}

// linked reports whether a file has another name, as in a copy that cp -al made.
func linked(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return !ok || stat.Nlink > 1
}

// keep moves the file at path away, if there is a place for it.
func (s *spares) keep(path string, kind store.Kind) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Stat(path)
	i := s.find(kind, false)
	if err != nil || i < 0 || linked(info) || info.Size() == 0 || (kind == store.Data && info.Size() < minSpareDataBytes) || os.Rename(path, s.path(i)) != nil {
		return false
	}
	if s.files[i] = (spare{info.Size(), time.Now()}); s.timer == nil {
		s.timer = time.AfterFunc(spareTime, s.expire)
	}
	return true
}

// take moves a spare to path, unless that exists, and returns its size or 0.
func (s *spares) take(path string, kind store.Kind) (size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := s.find(kind, true)
	if _, err := os.Lstat(path); i < 0 || !errors.Is(err, fs.ErrNotExist) {
		return 0
	}
	if info, err := os.Lstat(s.path(i)); err != nil || linked(info) {
		s.remove(i)
	} else if os.Rename(s.path(i), path) == nil {
		size, s.files[i] = s.files[i].size, spare{}
	}
	return size
}

func (s *spares) bytes() (total int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		total += f.size
	}
	return total
}

func (s *spares) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = nil
	for i, f := range s.files {
		switch {
		case i < spareLogs || f.size == 0:
		case time.Since(f.kept) >= spareTime:
			s.remove(i)
		case s.timer == nil:
			s.timer = time.AfterFunc(spareTime/2, s.expire)
		}
	}
}

// drop removes them all, and any that another process has left.
func (s *spares) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.files {
		s.remove(i)
	}
}

func (s *spares) remove(i int) {
	_ = os.Remove(s.path(i)) // one that stays is replaced by the next keep
	s.files[i] = spare{}
}
