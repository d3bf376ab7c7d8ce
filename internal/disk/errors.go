package disk

import (
	"errors"
	"fmt"

	"github.com/varve-storage/varve/internal/writecache"
)

var (
	// ErrClosed is the answer of a disk that takes no more requests.
	ErrClosed = writecache.ErrClosed
	// ErrInvalid means that what was asked for is impossible.
	ErrInvalid = errors.New("invalid")
)

// Because returns an error with a cause that its message does not spell out.
func Because(cause error, format string, args ...any) error {
	return fmt.Errorf("%s%.0w", fmt.Sprintf(format, args...), cause) // %.0w wraps, and prints nothing
}

// OrClosed returns ErrClosed in place of an error that closing may have caused.
func (d *Disk) OrClosed(err error) error {
	if _, closed := d.cache.Changes(); err != nil && closed != nil {
		return Because(ErrClosed, "it was restored, deleted, moved or closed meanwhile")
	}
	return err
}
