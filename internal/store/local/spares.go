package local

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
)

const maxSpares = 2

// spares keeps removed logs for reuse. A sync of space that was written before
// needs no journal commit, and so takes about half as long.
type spares struct {
	root string

	mu    sync.Mutex       // guards sizes and the files
	sizes [maxSpares]int64 // 0 where there is no file
}

func (s *spares) path(i int) string { return filepath.Join(s.root, ".spare"+strconv.Itoa(i)) }

// keep moves the file at path away, if there is a place for it.
func (s *spares) keep(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Stat(path)
	for i, size := range s.sizes {
		if err == nil && size == 0 && info.Size() > 0 && os.Rename(path, s.path(i)) == nil {
			s.sizes[i] = info.Size()
			return true
		}
	}
	return false
}

// take moves a spare to path, unless that exists, and returns its size or 0.
func (s *spares) take(path string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := os.Lstat(path)
	for i, size := range s.sizes {
		if errors.Is(err, fs.ErrNotExist) && size > 0 && os.Rename(s.path(i), path) == nil {
			s.sizes[i] = 0
			return size
		}
	}
	return 0
}

func (s *spares) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.sizes {
		_ = os.Remove(s.path(i)) // one that stays is replaced by the next keep
		s.sizes[i] = 0
	}
}
