package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
)

// maxWindowBytes bounds what a section reads at once, unless one piece is larger.
const maxWindowBytes = 1 << 20

// content is the data of a record. It holds the record, or else pins a range of it.
type content struct {
	ctx           context.Context
	bucket        *bucket
	record        *record
	begun, closed atomic.Bool

	// The live map's mu guards these.
	holding bool   // the hold on the record is the content's to give up
	pins    []*pin // in the order that they are read in
}

func (c *content) Section(offset, length int64) io.Reader {
	s := &section{content: c, segments: c.record.segments(), offset: offset, left: length}
	switch {
	case offset < 0 || length < 0 || length > c.record.size-offset:
		s.err = fmt.Errorf("%d bytes from offset %d are outside an object of %d", length, offset, c.record.size)
	case c.begun.Swap(true):
		s.err = errors.New("an object must be opened again to read a second section of it")
	case c.record.size > maxUnpinnedPieces*c.bucket.pieceBytes:
		c.pinRange(offset, length)
	}
	return s
}

func (c *content) Close() error {
	if !c.closed.Swap(true) {
		defer c.bucket.streams.Add(-1)
	}
	l := c.bucket.live
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.unpinUpTo(math.MaxUint64); c.holding {
		l.dropRecord(c.record)
	}
	c.holding = false
	return nil
}

// copyContent writes out all the data of a record that the caller holds.
func (b *bucket) copyContent(ctx context.Context, to io.Writer, r *record) error {
	_, err := io.Copy(to, (&content{ctx: ctx, bucket: b, record: r}).Section(0, r.size))
	return err
}

// section reads a range of content, a piece at a time.
type section struct {
	*content
	segments []segment
	offset   int64 // of the next byte to fetch, from the start of segments
	left     int64 // bytes to fetch
	window   window
	ready    []byte // fetched, and not yet handed out
	err      error
}

func (s *section) Read(p []byte) (int, error) {
	if err := s.advance(); err != nil {
		return 0, err
	}
	n := copy(p, s.ready)
	if s.ready = s.ready[n:]; len(s.ready) == 0 && s.left == 0 { // the caller may never ask for the EOF
		s.window.release()
	}
	return n, nil
}

func (s *section) WriteTo(w io.Writer) (total int64, err error) {
	for s.advance() == nil {
		n, err := w.Write(s.ready)
		if s.ready, total = s.ready[n:], total+int64(n); err != nil {
			return total, err
		}
	}
	if errors.Is(s.err, io.EOF) && s.left == 0 {
		return total, nil
	}
	return total, s.err
}

// advance makes sure that some bytes are ready.
func (s *section) advance() error {
	switch {
	case s.err != nil || len(s.ready) > 0:
		return s.err
	case s.left == 0:
		s.err = io.EOF
	default:
		s.err = errMoved
		for try := 0; try < maxRereads && errors.Is(s.err, errMoved); try++ {
			s.err = s.fetch()
		}
	}
	if s.err != nil {
		s.window.release()
	}
	return s.err
}

func (s *section) fetch() error {
	b := s.bucket
	if err := cmp.Or(s.ctx.Err(), b.ended()); err != nil {
		return err
	}
	if s.closed.Load() {
		return fs.ErrClosed
	}
	for s.offset >= s.segments[0].size {
		s.offset, s.segments = s.offset-s.segments[0].size, s.segments[1:]
	}
	blob, size := s.segments[0].blob, s.segments[0].size
	index, last := s.offset/b.pieceBytes, (min(s.offset+s.left, size)-1)/b.pieceBytes
	e, ahead := s.locate(pieceAddress(blob, index), pieceAddress(blob, last))
	if int64(e.length) != min(size-index*b.pieceBytes, b.pieceBytes) {
		return b.failedRead(s.record, fmt.Errorf("%w: a piece is missing", datafile.ErrDamaged))
	}
	data, err := s.window.piece(pieceAddress(blob, index), e, ahead)
	if err != nil {
		return b.failedRead(s.record, err)
	}
	data = data[s.offset%b.pieceBytes:]
	s.ready = data[:min(int64(len(data)), s.left)]
	s.offset, s.left = s.offset+int64(len(s.ready)), s.left-int64(len(s.ready))
	return nil
}

// locate returns where a piece is, and how far a read of it should go to take in the
// nearby pieces up to the address last. The pieces before it are not read again.
func (c *content) locate(address, last uint64) (e extent, ahead int64) {
	l := c.bucket.live
	l.mu.Lock()
	defer l.mu.Unlock()
	c.unpinUpTo(address)
	e, found := l.pieces.Get(address)
	for ahead = e.end(); found && address < last; address++ {
		next, found := l.pieces.Get(address + 1)
		gap := int64(next.offset) - ahead
		if !found || next.file != e.file || gap < 0 || gap > 2*commitOverheadBytes || next.end()-int64(e.offset) > maxWindowBytes {
			break
		}
		ahead = next.end()
	}
	return e, ahead
}
