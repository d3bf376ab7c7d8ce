//go:build !linux

package local

import (
	"os"
	"syscall"
)

// Elsewhere than on Linux, all I/O goes through the cache and may wait.

const directFlag = 0

func syncData(f *os.File) error                 { return f.Sync() }
func startWriteback(*os.File, int64, int64)     {}
func dropCache(*os.File)                        {}
func readCached(int, [][]byte, int64, bool) int { return 0 }
func inMemory(string) bool                      { return false }

var diskErrors = []error{syscall.EIO}

// isShared reports whether an open file has more than one name.
func isShared(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && linked(info)
}

// identify returns a number that tells a directory from its copies.
func identify(path string) (uint64, error) {
	var stat syscall.Stat_t
	if err := syscall.Stat(path, &stat); err != nil {
		return 0, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	return stat.Ino, nil
}
