package local

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const directFlag = unix.O_DIRECT

func syncData(f *os.File) error {
	for {
		if err := unix.Fdatasync(int(f.Fd())); err == nil {
			return nil
		} else if err != unix.EINTR {
			return &os.PathError{Op: "fdatasync", Path: f.Name(), Err: err}
		}
	}
}

// startWriteback is a hint: the next sync reports any error.
func startWriteback(f *os.File, off, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), off, length, unix.SYNC_FILE_RANGE_WRITE)
}

func dropCache(f *os.File) { _ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }

// readCached returns how much of parts the page cache can fill. A file system in memory
// never waits, and refuses to be told not to.
func readCached(fd int, parts [][]byte, off int64, inMemory bool) int {
	flags := unix.RWF_NOWAIT
	if inMemory {
		flags = 0
	}
	n, _ := unix.Preadv2(fd, parts, off, flags) // a read that may wait reports any error
	return n
}

// isShared reports whether an open file has more than one name. It does not ask for the
// file's times, which would make the kernel record them more finely at the next write.
func isShared(f *os.File) bool {
	var stat unix.Statx_t
	if unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_NLINK, &stat) == nil {
		return stat.Nlink > 1
	}
	info, err := f.Stat()
	return err == nil && linked(info)
}

// identify returns a number that tells a directory from its copies.
func identify(path string) (uint64, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return 0, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	var more unix.Statx_t
	_ = unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_BTIME, &more) // not every file system knows it
	return hash(fmt.Sprint(stat.Ino, more.Btime.Sec, more.Btime.Nsec)), nil
}

// diskErrors are the ways in which Linux reports bytes that a disk cannot give: EIO, a
// medium error, a failed integrity check, and a file system's own failed checks.
var diskErrors = []error{unix.EIO, unix.ENODATA, unix.EILSEQ, unix.EBADMSG, unix.EUCLEAN}

func inMemory(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && stat.Type == unix.TMPFS_MAGIC
}
