package volume

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/varve-storage/varve/internal/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// The causes that errors of this package wrap.
var (
	ErrNotFound   = errors.New("no such volume")
	ErrExists     = errors.New("already exists")
	ErrAttached   = errors.New("attached")
	ErrInvalid    = errors.New("invalid")
	ErrOutOfRange = errors.New("out of range")
	ErrClosed     = errors.New("closed")
	// ErrNoSpace is syscall.ENOSPC. Nothing is lost, and writes resume once the
	// store has room.
	ErrNoSpace = store.ErrNoSpace
	ErrDamaged = datafile.ErrDamaged
)

// errWouldWait ends an attempt that may not wait for the store.
var errWouldWait = errors.New("would wait for the store")

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

// CheckName returns an error that wraps ErrInvalid unless name can name a volume.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%w volume name %.140q: use 1 to 128 letters, digits, '.', '_' or '-', starting with a letter or digit",
			ErrInvalid, name)
	}
	return nil
}

// CheckSize returns an error that wraps ErrInvalid unless a volume can have that size.
func CheckSize(sizeBytes int64) error {
	if sizeBytes < 1 || sizeBytes > MaxSize {
		return fmt.Errorf("%w volume size of %d bytes: use a size from 1 byte to 1 PiB", ErrInvalid, sizeBytes)
	}
	return nil
}

// named says which volume an error is about, and adds the remedy for a full store.
func named(name string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrNoSpace):
		return fmt.Errorf("volume %q: %w; free some space in the store and try again", name, err)
	default:
		return fmt.Errorf("volume %q: %w", name, err)
	}
}

func (d *disk) named(err error) error { return named(d.name, err) }
