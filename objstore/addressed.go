package objstore

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"io"
	"strings"
)

// isAddress reports whether a key can be a lower-case hex SHA-256.
func isAddress(key string) bool {
	return len(key) == 2*sha256.Size && strings.Trim(key, "0123456789abcdef") == ""
}

func checkAddress(key string, h hash.Hash) error {
	if hex.EncodeToString(h.Sum(nil)) != key {
		return ErrContentAddress
	}
	return nil
}

// putAddressed is Put for a content-addressed bucket. Content that is stored already
// is hashed and not written.
func (b *bucket) putAddressed(ctx context.Context, r *record, body Body, metadata Metadata, condition Condition) (_ ObjectInfo, err error) {
	h, in := sha256.New(), &incoming{}
	if duplicate := b.holdDuplicate(ctx, r, body.Size()); duplicate != nil {
		defer b.releaseRecord(duplicate)
		if _, err := io.CopyN(h, body, duplicate.size); err != nil {
			return ObjectInfo{}, err
		}
		if in.etag, in.checksum, err = body.Verify(); err != nil {
			return ObjectInfo{}, err
		}
		r.setContent(duplicate.segments(), Checksum{})
	} else {
		if in, err = b.ingest(ctx, body, io.TeeReader(body, h), r.is(flagReduced)); err != nil {
			return ObjectInfo{}, err
		}
		defer b.release(in)
		r.setContent(in.segments(), Checksum{})
	}
	if err := checkAddress(r.key, h); err != nil {
		return ObjectInfo{}, err
	}
	return b.commitVersion(ctx, r, in, metadata, condition)
}

// holdDuplicate returns the stored version whose content r can share, or nil. It reads that
// content through, so that putting an object again repairs it if it is damaged.
func (b *bucket) holdDuplicate(ctx context.Context, r *record, size int64) *record {
	duplicate, _, err := b.hold(ctx, r.key, Latest)
	if err != nil {
		return nil
	}
	if duplicate.size != size || duplicate.is(flagReduced) != r.is(flagReduced) || b.copyContent(ctx, io.Discard, duplicate) != nil {
		b.releaseRecord(duplicate)
		return nil
	}
	return duplicate
}

// checkPartsAddress hashes parts that the caller holds.
func (b *bucket) checkPartsAddress(ctx context.Context, key string, parts []*record) error {
	h := sha256.New()
	for _, part := range parts {
		if err := b.copyContent(ctx, h, part); err != nil {
			return err
		}
	}
	return checkAddress(key, h)
}
