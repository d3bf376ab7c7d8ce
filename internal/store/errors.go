package store

import (
	"errors"
	"os"
	"slices"
	"syscall"
)

var (
	// ErrUnreadable means that a disk would not give some of the bytes that were asked
	// for. The cause may be one bad sector, or a disk that does not answer at all.
	ErrUnreadable error = syscall.EIO
	// ErrOutage means that a disk gives none of a file, and so may just be away.
	ErrOutage = errors.New("the store does not answer")
)

var outages = []error{
	ErrOutage, os.ErrDeadlineExceeded,
	syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOTCONN, syscall.ESTALE, syscall.ETIMEDOUT,
}

// IsOutage reports whether err says only that the store cannot be asked at the moment,
// and nothing about what it holds.
func IsOutage(err error) bool {
	return slices.ContainsFunc(outages, func(outage error) bool { return errors.Is(err, outage) })
}
