package objstore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// maxRereads bounds how often a read follows a record that compaction has moved.
const maxRereads = 100

// errMoved means that a read is to be made again, from where its record is now.
var errMoved = fmt.Errorf("%w: the object keeps moving", ErrUnavailable)

// Stat describes a version. A delete marker is returned like any other. If there is no such
// version, it fails with ErrNoSuchKey when asked for Latest, and otherwise with ErrNoSuchVersion.
func (b *Bucket) Stat(ctx context.Context, key string, version VersionID) (Object, error) {
	r, object, err := b.hold(ctx, key, version)
	if err == nil {
		b.releaseRecord(r)
	}
	return object, err
}

// Open is Stat with that same version's content, which the caller closes. The content of a
// delete marker is nil. The context covers the reads too. The content keeps the bucket open,
// so it may be read after Release.
func (b *Bucket) Open(ctx context.Context, key string, version VersionID) (Object, Content, error) {
	r, object, err := b.hold(ctx, key, version)
	if err != nil {
		return Object{}, nil, err
	}
	if object.DeleteMarker {
		b.releaseRecord(r)
		return object, nil, nil
	}
	b.streams.Add(1)
	return object, &content{ctx: ctx, bucket: b.bucket, record: r, holding: true}, nil
}

// hold finds a version, whose content then stays until releaseRecord.
func (b *bucket) hold(ctx context.Context, key string, version VersionID) (*record, Object, error) {
	var latest bool
	r, t, err := b.holdFound(ctx, func(x *index) (r *record, err error) {
		if r, latest = x.find(key, version); r != nil {
			return r, nil
		} else if version == Latest {
			return nil, ErrNoSuchKey
		}
		return nil, ErrNoSuchVersion
	})
	if err != nil {
		return nil, Object{}, err
	}
	return r, Object{r.info(latest), t.Metadata, t.checksum, t.upload, t.parts}, nil
}

// holdFound holds the record that find returns, and reads its details. Holding does
// not keep those, so if they move it starts again.
func (b *bucket) holdFound(ctx context.Context, find func(*index) (*record, error)) (*record, details, error) {
	for range maxRereads {
		if err := b.usable(ctx); err != nil {
			return nil, details{}, err
		}
		b.live.mu.Lock()
		r, err := find(b.index.Load())
		if err != nil {
			b.live.mu.Unlock()
			return nil, details{}, err
		}
		place := r.place
		b.live.extraRefs[r.id]++
		b.live.mu.Unlock()

		t, err := b.readDetails(r, place)
		if err == nil {
			return r, t, nil
		}
		if b.releaseRecord(r); !errors.Is(err, errMoved) {
			return nil, details{}, err
		}
	}
	return nil, details{}, errMoved
}

func (b *bucket) readDetails(r *record, place extent) (details, error) {
	if place.length == 0 {
		return details{}, nil
	}
	var w window
	defer w.release()
	p, err := w.piece(pieceAddress(r.id, 0), place, place.end())
	if err != nil {
		return details{}, b.failedRead(r, err)
	}
	t, err := decodeDetails(p)
	return t, b.failedRead(r, err)
}

// failedRead names the key in an error, and logs it, unless the read can be made again.
func (b *bucket) failedRead(r *record, err error) error {
	switch {
	case err == nil || errors.Is(err, errMoved):
		return err
	case errors.Is(err, datafile.ErrDamaged):
		b.logDamage(r, err.Error())
	default:
		// The new owner of a bucket may have removed the file.
		if b.explain(b.set.Check()) != nil && b.ended() != nil {
			return b.ended()
		}
		b.logger.Error("cannot read an object", "key", r.key, "error", err)
	}
	return fmt.Errorf("bucket %s, key %q: %w", b.name, r.key, err)
}

func (b *bucket) logDamage(r *record, what string) {
	b.catalog.damaged.Add(1)
	b.logger.Error("an object is damaged: put it again from a copy", "key", r.key, "error", what)
}

// window is a stretch of a file that has been read, and not yet checked.
type window struct {
	file   *file
	start  int64
	buffer *buffer
	tried  bool // it was filled by TryReadAt
}

// piece returns a piece's checked data, which is valid until the next call. If it has to
// read, it does so up to the offset ahead.
func (w *window) piece(address uint64, e extent, ahead int64) ([]byte, error) {
	offset := int64(e.offset)
	if w.file != e.file || offset < w.start || e.end() > w.start+int64(len(w.buffer.bytes)) {
		w.release()
		*w = window{file: e.file, start: offset, buffer: borrow(ahead - offset)}
		if w.tried = e.file.Reader.TryReadAt(w.buffer.bytes, offset); !w.tried {
			if err := w.read(e); err != nil {
				return nil, err
			}
		}
	}
	data, ok := e.file.Piece(w.buffer.bytes[offset-w.start:], offset, address, e.seq, int(e.length))
	if !ok && w.tried { // another replica may be sound
		if err := w.read(e); err != nil {
			return nil, err
		}
		return w.piece(address, e, ahead)
	}
	if !ok {
		return nil, e.unlessMoved(fmt.Errorf("%w: file %s, offset %d", datafile.ErrDamaged, e.file.Name(), offset))
	}
	return data, nil
}

// read fills the window, at least up to the end of e.
func (w *window) read(e extent) error {
	n, err := e.file.Reader.ReadAt(w.buffer.bytes, w.start)
	if w.start+int64(n) < e.end() && errors.Is(err, store.ErrUnreadable) { // the bad sector may be another piece's
		w.start = int64(e.offset)
		n, err = e.file.ReadAt(e.file.Reader, w.buffer.bytes[:e.end()-w.start], w.start)
	}
	if w.buffer.bytes, w.tried = w.buffer.bytes[:n], false; w.start+int64(n) < e.end() && !errors.Is(err, io.EOF) {
		return e.unlessMoved(fmt.Errorf("file %s: %w", e.file.Name(), err))
	}
	return nil
}

func (w *window) release() {
	w.buffer.release()
	*w = window{}
}

func (e extent) unlessMoved(err error) error {
	if e.file.Retired() {
		return errMoved
	}
	return err
}
