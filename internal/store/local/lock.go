package local

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const lockName = ".lock"

// lock keeps other processes out of a store. The root directory itself is locked, since
// a copy can share, replace or drop any file. The lock file is for file systems that
// cannot lock a directory and for builds that do not, and it names the holder.
type lock struct {
	root *os.File
	file *os.File // nil if a reader has found none that is this store's
}

func (l *lock) close() error {
	if l.file == nil {
		return l.root.Close()
	}
	return errors.Join(l.file.Close(), l.root.Close())
}

func flock(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

// holder is the content of a lock file. Some builds write only the first line, so the
// second counts only if it repeats the process ID.
type holder struct {
	pid     int
	storeID uint64 // the identity of the store that it holds, or 0
}

func (h holder) encode() []byte {
	return fmt.Appendf(nil, "%-10d\n%-10d %016x\n", h.pid, h.pid, h.storeID)
}

func readHolder(path string) (h holder) {
	content, _ := os.ReadFile(path) // it is only a hint
	var again int
	if _, err := fmt.Sscanf(string(content), "%d\n%d %x", &h.pid, &again, &h.storeID); err != nil || again != h.pid {
		h.storeID = 0
	}
	return h
}

func inUse(root string) error {
	who := "another process"
	if h := readHolder(filepath.Join(root, lockName)); h.pid != 0 {
		who += fmt.Sprintf(" (pid %d)", h.pid)
	}
	return fmt.Errorf("the store %s is in use by %s: stop it, or choose another store", root, who)
}

func unwritable(err error) error {
	return fmt.Errorf("open the store: %w; choose a directory that this user can write to", err)
}

// acquire locks the store at root, whose identity is storeID. For a reader it writes nothing.
func acquire(root string, storeID uint64, readOnly bool) (_ *lock, err error) {
	l, path := &lock{}, filepath.Join(root, lockName)
	if l.root, err = os.Open(root); err != nil {
		return nil, unwritable(err)
	}
	defer func() {
		if err != nil {
			_ = l.close() // the first error says more
		}
	}()
	rootErr := flock(l.root)
	if errors.Is(rootErr, unix.EWOULDBLOCK) {
		return nil, inUse(root)
	}

	flags := os.O_RDWR | os.O_CREATE
	if readOnly && rootErr == nil {
		flags = os.O_RDONLY
	}
	l.file, err = os.OpenFile(path, flags, fileMode)
	own := err == nil
	if errors.Is(err, fs.ErrPermission) { // a copy may have made it read-only
		l.file, err = os.Open(path)
	}
	if err != nil && readOnly && rootErr == nil {
		return l, nil
	} else if err != nil {
		return nil, unwritable(err)
	}
	shared := isShared(l.file)
	own = own && !shared
	if err := flock(l.file); errors.Is(err, unix.EWOULDBLOCK) {
		// A hard link may be held by the server of the store that this one was copied from.
		if h := readHolder(path); rootErr != nil || !shared || h.storeID == 0 || h.storeID == storeID {
			return nil, inUse(root)
		}
		own = false
	} else if err != nil {
		return nil, fmt.Errorf("lock the store %s: %w; choose a file system that has flock", root, err)
	}
	switch {
	case readOnly && !own && rootErr == nil: // holding a hard link would keep a server out of the other store
		err, l.file = l.file.Close(), nil
		return l, err
	case readOnly:
		return l, nil
	case !own:
		if err := l.replaceFile(path); err != nil {
			return nil, unwritable(err)
		}
	}
	// A full disk may have no room for it.
	_, _ = l.file.WriteAt(holder{os.Getpid(), storeID}.encode(), 0)
	return l, nil
}

// replaceFile gives the store a lock file that it shares with no copy, and locks that.
func (l *lock) replaceFile(path string) error {
	next := path + ".new"
	_ = os.Remove(next) // one that stays fails the next step
	file, err := os.OpenFile(next, os.O_RDWR|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	if err = flock(file); err == nil {
		err = os.Rename(next, path)
	}
	l.file, file = file, l.file
	return errors.Join(err, file.Close())
}
