package datafile

import (
	"errors"
	"fmt"
	"io"

	"github.com/varve-storage/varve/internal/store"
)

// ReadAt is r.ReadAt for one record, and tells a bad sector from a disk that is away. If
// the disk refuses p twice while it gives other parts of the file, the error is both
// ErrDamaged and store.ErrUnreadable. If it gives none, the error is store.ErrOutage.
func (id ID) ReadAt(r io.ReaderAt, p []byte, offset int64) (int, error) {
	for try := 0; ; try++ {
		n, err := r.ReadAt(p, offset)
		switch {
		case n == len(p):
			return n, nil
		case errors.Is(err, io.EOF):
			return n, io.EOF
		case !errors.Is(err, store.ErrUnreadable):
			return n, fmt.Errorf("read %s: %w", id.Name(), err)
		case !readsElsewhere(r, offset, offset+int64(len(p))):
			return n, fmt.Errorf("read %s: %w: %w", id.Name(), store.ErrOutage, err)
		case try > 0:
			return n, fmt.Errorf("%w: %w", id.damaged(offset, "the disk cannot read it"), err)
		}
	}
}

// badSector reports whether err is damage that the disk reported, and not a checksum.
// Such bytes may have been sound, so they prove no write to be torn.
func badSector(err error) bool {
	return errors.Is(err, ErrDamaged) && errors.Is(err, store.ErrUnreadable)
}

// readsElsewhere reports whether the disk itself, and not a cache, gives some page of the
// file outside a range. Bad sectors come in runs, so it tries far from the range too.
func readsElsewhere(r io.ReaderAt, from, to int64) bool {
	if file, ok := r.(store.Reader); ok {
		direct := store.Uncached(file)
		defer func() { _ = direct.Close() }() // only read from
		r = direct
	}
	from, to = from/pageBytes*pageBytes, roundUp(to, pageBytes)
	for _, offset := range []int64{0, to, from / 2, to + 16*pageBytes, to + 256*pageBytes} {
		if offset >= from && offset < to {
			continue
		}
		if n, _ := r.ReadAt(make([]byte, 1), offset); n > 0 {
			return true
		}
	}
	return false
}

// tail is what follows a record that cannot be read.
type tail struct {
	// mark is the offset of the first mark, or 0.
	mark int64
	// seq is that mark's batch or, with no mark, the last batch of which a record was seen.
	seq uint64
	// badPages counts the pages before the mark that could not be told from one.
	badPages int
}

// searchTail looks for the first mark after an offset. If thorough is set it looks at each
// place where a record can start, and otherwise only at the start of each page.
func (id ID) searchTail(r io.ReaderAt, after int64, thorough bool) (t tail, err error) {
	step := int64(pageBytes)
	if thorough {
		step = RecordAlignment
	}
	source := id.Source(r)
	for at := roundUp(after+1, step); at < maxFileBytes; at += step {
		// Each read near a bad sector may take a disk seconds, so it takes the rest of a sector.
		p, err := source.bytes(at, int(sectorBytes-at%sectorBytes))
		if badSector(err) {
			if at%pageBytes == 0 {
				t.badPages++
			}
			at = roundUp(at+1, max(step, sectorBytes)) - step
			continue
		} else if err != nil || len(p) < recordHeaderBytes {
			return t, err
		}
		switch rec, ok := id.parseRecord(p, at); {
		case ok && rec.kind == kindMark:
			t.mark, t.seq = at, rec.seq
			return t, nil
		case ok:
			t.seq = max(t.seq, rec.seq)
		}
	}
	return t, nil
}
