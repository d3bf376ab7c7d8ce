package objstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
)

const maxParts = 10_000

// CreateUpload starts a multipart upload, and sets its ID and Initiated itself. Uploads and
// their parts survive a restart. A method that is given an upload that is unknown, completed,
// aborted, expired or for another key fails with ErrNoSuchUpload.
func (b *Bucket) CreateUpload(ctx context.Context, upload Upload) (UploadID, error) {
	if err := cmp.Or(b.checkNew(ctx, upload.Key, upload.Owner), upload.Checksum.check()); err != nil {
		return 0, err
	}
	encoded, err := details{Metadata: upload.Metadata}.encode()
	if err != nil {
		return 0, err
	}
	r := newRecord(kindUpload, upload.Key, upload.Owner, flagIf(upload.ReducedRedundancy, flagReduced))
	r.setContent(nil, upload.Checksum)
	err = b.change(ctx, adding(r, len(encoded)), func(tx *transaction) error {
		tx.add(r, encoded)
		return nil
	})
	if err != nil {
		return 0, err
	}
	return UploadID(r.order), nil
}

func (b *bucket) findUpload(ctx context.Context, key string, id UploadID) (*index, *record, error) {
	if err := b.usable(ctx); err != nil {
		return nil, nil, err
	}
	x := b.index.Load()
	upload, err := x.upload(key, id)
	return x, upload, err
}

// Upload describes an upload, without its Metadata.
func (b *Bucket) Upload(ctx context.Context, key string, id UploadID) (Upload, error) {
	_, upload, err := b.findUpload(ctx, key, id)
	if err != nil {
		return Upload{}, err
	}
	return upload.upload(), nil
}

// PutPart streams body into a part, replacing any of the same number. Parts may come in any
// order and in parallel. Like Put, it changes nothing if it fails.
func (b *Bucket) PutPart(ctx context.Context, key string, id UploadID, number int, body Body) (Part, error) {
	if number < 1 || number > maxParts {
		return Part{}, fmt.Errorf("%w: its number is %d, not 1 to %d", ErrInvalidPart, number, maxParts)
	}
	_, upload, err := b.findUpload(ctx, key, id)
	if err != nil {
		return Part{}, err
	}
	in, err := b.ingest(ctx, body, body, upload.is(flagReduced))
	if err != nil {
		return Part{}, err
	}
	defer b.release(in)
	r := &record{kind: kindPart, key: upload.key, order: upload.order, number: uint16(number), owner: upload.owner, etag: in.etag}
	r.setContent(in.segments(), in.checksum)
	err = b.change(ctx, adding(r, in.packedBytes()), func(tx *transaction) error {
		if tx.index.current(upload) == nil {
			return ErrNoSuchUpload
		}
		in.pack(tx)
		tx.remove(tx.index.current(r))
		tx.add(r, nil)
		return nil
	})
	if err != nil {
		return Part{}, err
	}
	return r.part(), nil
}

// Parts gives all the parts of an upload, ascending.
func (b *Bucket) Parts(ctx context.Context, key string, id UploadID) (parts []Part, err error) {
	x, upload, err := b.findUpload(ctx, key, id)
	if err != nil {
		return nil, err
	}
	for _, r := range x.partsOf(upload) {
		parts = append(parts, r.part())
	}
	return parts, nil
}

// chosenParts returns the records of the parts that complete an upload.
func (x *index) chosenParts(upload *record, chosen []Part) ([]*record, error) {
	if x.current(upload) == nil {
		return nil, ErrNoSuchUpload
	}
	var parts []*record
	previous := 0
	for _, want := range chosen {
		r := x.current(&record{kind: kindPart, order: upload.order, number: uint16(want.Number)})
		if r == nil || want.Number <= previous || want.Number > maxParts ||
			r.size != want.Size || r.etag != want.ETag || !sameChecksum(r.checksum(), want.Checksum) {
			return nil, fmt.Errorf("part %d: %w", want.Number, ErrInvalidPart)
		}
		parts, previous = append(parts, r), want.Number
	}
	if len(parts) == 0 {
		return nil, ErrInvalidPart
	}
	return parts, nil
}

// hashParts returns the chosen parts if their content has the upload's key as its address.
func (b *bucket) hashParts(ctx context.Context, upload *record, chosen []Part) ([]*record, error) {
	b.live.mu.Lock()
	parts, err := b.index.Load().chosenParts(upload, chosen)
	for _, r := range parts {
		b.live.extraRefs[r.id]++
		defer b.releaseRecord(r)
	}
	b.live.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return parts, b.checkPartsAddress(ctx, upload.key, parts)
}

// CompleteUpload makes the chosen parts a new version as Put would, with the upload's
// Attributes and without copying content, and drops the upload with its other parts. It fails
// with ErrInvalidPart unless each chosen part still has the given Size, ETag and Checksum.
// After any failure the upload is as it was.
func (b *Bucket) CompleteUpload(ctx context.Context, key string, id UploadID, completion Completion) (ObjectInfo, error) {
	if err := completion.Checksum.check(); err != nil {
		return ObjectInfo{}, err
	}
	upload, t, err := b.holdFound(ctx, func(x *index) (*record, error) { return x.upload(key, id) })
	if err != nil {
		return ObjectInfo{}, err
	}
	b.releaseRecord(upload)
	var hashed []*record
	if b.info.Load().ContentAddressed {
		if hashed, err = b.hashParts(ctx, upload, completion.Parts); err != nil {
			return ObjectInfo{}, err
		}
	}
	encoded, err := details{t.Metadata, completion.Checksum, id, completion.Parts}.encode()
	if err != nil {
		return ObjectInfo{}, err
	}
	r := &record{kind: kindVersion, key: upload.key, owner: upload.owner, flags: upload.flags, etag: completion.ETag}
	err = b.change(ctx, adding(r, len(encoded)+len(completion.Parts)*int(tombstoneBytes)), func(tx *transaction) error {
		parts, err := tx.index.chosenParts(upload, completion.Parts)
		if err != nil {
			return err
		}
		if hashed != nil && !slices.Equal(parts, hashed) { // an equal MD5 does not prove equal content
			return ErrInvalidPart
		}
		if err := tx.index.allows(completion.Condition, key, Latest); err != nil {
			return err
		}
		var segments []segment
		for _, part := range parts {
			segments = append(segments, part.segments()...)
		}
		r.setContent(segments, Checksum{})
		tx.addVersion(r, encoded)
		tx.removeUpload(upload)
		return nil
	})
	if err != nil {
		return ObjectInfo{}, err
	}
	return r.info(true), nil
}

// AbortUpload drops an upload and its parts.
func (b *Bucket) AbortUpload(ctx context.Context, key string, id UploadID) error {
	parts := b.index.Load().partsOf(&record{order: uint64(id)})
	return b.change(ctx, removing(1+len(parts)), func(tx *transaction) error {
		upload, err := tx.index.upload(key, id)
		if err == nil {
			tx.removeUpload(upload)
		}
		return err
	})
}

func (tx *transaction) removeUpload(upload *record) {
	for _, part := range tx.index.partsOf(upload) {
		tx.remove(part)
	}
	tx.remove(upload)
}
