package fileset

import (
	"errors"
	"fmt"
	"io"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// maxProbedFiles bounds the files that are tried to learn whether a disk answers.
const maxProbedFiles = 4

// diagnoseRead calls read, which may be repeated, and decides what it means if the disk gives
// nothing at all of the file with that name. That is damage if the disk gives other
// files of the directory meanwhile, and otherwise an outage.
func diagnoseRead(dir store.View, name string, read func() error) error {
	for try := 0; ; try++ {
		switch err := read(); {
		case !errors.Is(err, store.ErrUnreadable) || errors.Is(err, datafile.ErrDamaged):
			return err
		case !otherFileReadable(dir, name):
			return fmt.Errorf("read %s: %w: %w", name, store.ErrOutage, store.ErrUnreadable)
		case try > 0:
			return fmt.Errorf("%w: the disk cannot read file %s: %w", datafile.ErrDamaged, name, store.ErrUnreadable)
		}
	}
}

// otherFileReadable reports whether the disk gives some other file, or there is none to ask for.
func otherFileReadable(dir store.View, name string) bool {
	names, err := dir.List()
	failures := 0
	for _, other := range names {
		if other == name || failures == maxProbedFiles {
			continue
		}
		if probeErr := probe(dir, other); probeErr == nil {
			return true
		} else if !errors.Is(probeErr, io.EOF) {
			failures++
		}
	}
	return err == nil && failures == 0
}

// probe reads a file's first byte past the caches.
func probe(dir store.View, name string) error {
	file, err := dir.Open(name)
	if err != nil {
		return err
	}
	r := store.Uncached(file)
	_, err = r.ReadAt(make([]byte, 1), 0)
	return errors.Join(err, r.Close(), file.Close())
}
