package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
)

const (
	// maxFillingBytes bounds, server-wide, the pieces that wait for clients: one for
	// each write. A write beyond it is refused, as waiting could be for a stalled client.
	maxFillingBytes = 256 << 20
	// maxQueuedBytes bounds, server-wide, the pieces of streams that wait for the store.
	maxQueuedBytes = 32 << 20
	// maxStreamPieces bounds one stream's share of those.
	maxStreamPieces = 32
)

// incoming is a body that has been read and verified. It is to be released.
type incoming struct {
	segment  // the blob is 0 for no content
	etag     ETag
	checksum Checksum
	// packed is content that is not stored yet, and is to share a batch with its note.
	packed *buffer
}

// ingest reads body through from, which is body or a wrapper of it.
func (b *bucket) ingest(ctx context.Context, body Body, from io.Reader, reduced bool) (*incoming, error) {
	size := body.Size()
	if size < 0 || size > b.pieceBytes<<pieceIndexBits {
		return nil, fmt.Errorf("%w: a body of %d bytes is outside the limit of %d", fs.ErrInvalid, size, b.pieceBytes<<pieceIndexBits)
	}
	in := &incoming{}
	if !b.catalog.filling.TryAcquire(min(size, b.pieceBytes)) {
		return nil, errOverloaded
	}
	if b.streams.Add(1); size > 0 {
		in.segment = segment{b.newID(), size}
	}
	var err error
	switch {
	case size == 0:
	case reduced:
		err = b.reduced.stream(ctx, in.segment, from)
	case size > b.pieceBytes:
		err = b.large.stream(ctx, in.segment, from)
	default:
		in.packed, err = readPiece(from, size)
	}
	if err == nil {
		in.etag, in.checksum, err = body.Verify()
	}
	if err = cmp.Or(err, in.checksum.check()); err != nil {
		b.release(in)
		return nil, err
	}
	return in, nil
}

func readPiece(from io.Reader, n int64) (*buffer, error) {
	piece := borrow(n)
	if err := fill(from, piece.bytes); err != nil {
		piece.release()
		return nil, err
	}
	return piece, nil
}

// fill is io.ReadFull, except that an error that comes with the last bytes counts.
func fill(from io.Reader, p []byte) error {
	for len(p) > 0 {
		n, err := from.Read(p)
		if p = p[n:]; err != nil && !errors.Is(err, io.EOF) {
			return err
		} else if err != nil && len(p) > 0 {
			return fmt.Errorf("read the body: %w: %w", io.ErrUnexpectedEOF, err)
		}
	}
	return nil
}

// stream makes a blob durable, reading ahead of the store. Even if it fails, none of
// the blob's pieces is still on its way when it returns.
func (c *committer) stream(ctx context.Context, s segment, from io.Reader) (err error) {
	b := c.bucket
	results, pending := make(chan error, maxStreamPieces), 0
	for index := int64(0); index*b.pieceBytes < s.size && err == nil; index++ {
		n := min(s.size-index*b.pieceBytes, b.pieceBytes)
		var piece *buffer
		if piece, err = readPiece(from, n); err != nil {
			break
		}
		var claimed int64
		if claimed, err = b.claim(cost{adds, n}); err == nil {
			err = b.catalog.queued.Acquire(ctx, n)
		}
		if err != nil {
			piece.release()
			b.catalog.shared.Compaction.Release(claimed)
			break
		}
		c.submit(job{
			stage: func(tx *transaction) error {
				tx.addPiece(pieceAddress(s.blob, index), piece.bytes)
				return nil
			},
			done: func(err error) {
				piece.release()
				b.catalog.queued.Release(n)
				b.catalog.shared.Compaction.Release(claimed)
				results <- err
			},
		})
		for pending++; pending == maxStreamPieces || len(results) > 0; pending-- {
			err = cmp.Or(err, <-results)
		}
	}
	for ; pending > 0; pending-- {
		err = cmp.Or(err, <-results)
	}
	return err
}

func (in *incoming) segments() []segment {
	if in.blob == 0 {
		return nil
	}
	return []segment{in.segment}
}

func (in *incoming) packedBytes() int {
	if in.packed == nil {
		return 0
	}
	return len(in.packed.bytes)
}

// pack adds the content to the batch of its note, unless it is stored already.
func (in *incoming) pack(tx *transaction) {
	if in.packed != nil {
		tx.addPiece(pieceAddress(in.blob, 0), in.packed.bytes)
	}
}

// release makes the content garbage, unless a committed record refers to it.
func (b *bucket) release(in *incoming) {
	defer b.streams.Add(-1)
	in.packed.release()
	if b.catalog.filling.Release(min(in.size, b.pieceBytes)); in.blob != 0 {
		b.releaseBlob(in.blob)
	}
}
