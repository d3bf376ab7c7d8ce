package disk

import (
	"errors"

	"github.com/varve-storage/varve/internal/blocks"
)

const (
	// leastSequentialBytes is how much sequential reading starts read-ahead.
	leastSequentialBytes = 128 << 10
	// maxAheadBytes is how far ahead of the reader it runs.
	maxAheadBytes = 4 << 20
)

// sequentialReads follows a disk's latest run of sequential reads.
type sequentialReads struct {
	start, end int64 // what has been read
	cold       bool  // the store made it wait, so reading ahead pays
	fetchedTo  int64 // how far reading ahead has been started
	fetching   bool  // a goroutine is reading ahead
}

// noteRead starts to read ahead if a read continues a long run that the store has been slow
// to serve. The caller has the disk locked and has seen that it is not closed, so Close
// waits for the goroutine.
func (d *Disk) noteRead(off, length int64) {
	s := &d.sequential
	switch {
	case off == s.end:
		s.end += length
	case off >= max(s.start, s.end-maxAheadBytes) && off < s.end:
		return // a request that had to wait has come round again
	default:
		*s = sequentialReads{start: off, end: off + length, fetching: s.fetching}
		return
	}
	window := min(maxAheadBytes, d.shared.ReadCache.LimitBytes()/4)
	from, to := max(s.end, s.fetchedTo), min(s.end+window, d.Size())
	if !s.cold || s.fetching || s.end-s.start < leastSequentialBytes || from >= to || from-s.end > window/2 {
		return
	}
	s.fetching, s.fetchedTo = true, to
	d.readingAhead.Go(func() {
		_ = d.Prefetch(from, to-from) // a client that reads the range gets the error itself
		d.index.mu.Lock()
		defer d.index.mu.Unlock()
		s.fetching = false
	})
}

func (d *Disk) noteColdRead() {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	d.sequential.cold = true
}

// Prefetch brings a range into the read cache, or as much of its start as a quarter of that holds.
func (d *Disk) Prefetch(off, length int64) error {
	length = min(length, d.shared.ReadCache.LimitBytes()/4)
	var spans []span
	for first, end := blocks.Of(off, length); first < end; first += PieceBytes / blocks.Size {
		cached := d.lock()
		closed := cached.Closed()
		spans, _ = d.index.plan(spans[:0], cached, first, min(end, first+PieceBytes/blocks.Size), nil, 0)
		d.unlock(cached)
		if closed {
			return ErrClosed
		}
		for _, s := range spans {
			if err := d.load(s, nil, 0, true); err != nil && !errors.Is(err, errMoved) {
				return err
			}
		}
	}
	return nil
}
