package objstore

import (
	"context"
	"fmt"
	"io/fs"
	"strings"
	"unique"
)

const (
	maxKeyBytes      = 1024
	maxOwnerBytes    = 1024
	maxChecksumBytes = 32 // of the sum, and of the algorithm's name
	// maxAmendTries bounds how often Amend starts again because the version has changed.
	maxAmendTries = 256
)

var errChanged = fmt.Errorf("%w: the object keeps changing", ErrUnavailable)

// Put streams body into a new latest version of key. With versioning enabled the version
// has a new ID; otherwise it is the NullVersion, and replaces any earlier one. The condition
// sees the latest version. A Put that fails changes nothing, and the space it took comes back.
//
// A content-addressed bucket, whose versioning is never enabled, hashes the content itself,
// here and in CompleteUpload, and fails with ErrContentAddress unless the key matches. It
// keeps one copy of content that is put twice.
func (b *Bucket) Put(ctx context.Context, key string, body Body, attributes Attributes, condition Condition) (ObjectInfo, error) {
	if err := b.checkNew(ctx, key, attributes.Owner); err != nil {
		return ObjectInfo{}, err
	}
	if err := b.index.Load().allows(condition, key, Latest); err != nil { // before the client sends it all
		return ObjectInfo{}, err
	}
	r := newRecord(kindVersion, key, attributes.Owner, flagIf(attributes.ReducedRedundancy, flagReduced))
	if b.info.Load().ContentAddressed {
		return b.putAddressed(ctx, r, body, attributes.Metadata, condition)
	}
	in, err := b.ingest(ctx, body, body, r.is(flagReduced))
	if err != nil {
		return ObjectInfo{}, err
	}
	defer b.release(in)
	r.setContent(in.segments(), Checksum{})
	return b.commitVersion(ctx, r, in, attributes.Metadata, condition)
}

func newRecord(k kind, key, owner string, f flags) *record {
	// The key may be a part of a request's much longer string.
	return &record{kind: k, key: strings.Clone(key), owner: unique.Make(owner), flags: f}
}

func (b *bucket) checkNew(ctx context.Context, key, owner string) error {
	switch err := b.usable(ctx); {
	case err != nil:
		return err
	case b.info.Load().ContentAddressed && !isAddress(key):
		return ErrContentAddress
	}
	return checkNames(key, owner)
}

func checkNames(key, owner string) error {
	if key == "" || len(key) > maxKeyBytes {
		return fmt.Errorf("%w: a key has %d bytes, and must have 1 to %d", fs.ErrInvalid, len(key), maxKeyBytes)
	} else if len(owner) > maxOwnerBytes {
		return fmt.Errorf("%w: an owner's name has %d bytes, and the limit is %d", fs.ErrInvalid, len(owner), maxOwnerBytes)
	}
	return nil
}

func (c Checksum) check() error {
	if max(len(c.Algorithm), len(c.Sum)) > maxChecksumBytes {
		return fmt.Errorf("%w: a checksum or its algorithm has over %d bytes", fs.ErrInvalid, maxChecksumBytes)
	}
	return nil
}

func (b *bucket) commitVersion(ctx context.Context, r *record, in *incoming, metadata Metadata, condition Condition) (ObjectInfo, error) {
	encoded, err := details{Metadata: metadata, checksum: in.checksum}.encode()
	if err != nil {
		return ObjectInfo{}, err
	}
	r.etag = in.etag
	err = b.change(ctx, adding(r, len(encoded)+in.packedBytes()), func(tx *transaction) error {
		if err := tx.index.allows(condition, r.key, Latest); err != nil {
			return err
		}
		in.pack(tx)
		tx.addVersion(r, encoded)
		return nil
	})
	if err != nil {
		return ObjectInfo{}, err
	}
	return r.info(true), nil
}

// Amend finds a version as Stat does, calls change on it and stores the Tags and ACL that
// it leaves, as one atomic step that rewrites no content and alters nothing else. An error
// from change abandons the step and is returned. Change may be called more than once, and
// should refuse a delete marker.
func (b *Bucket) Amend(ctx context.Context, key string, version VersionID, change func(*Object) error) error {
	for range maxAmendTries {
		if done, err := b.tryAmend(ctx, key, version, change); done || err != nil {
			return err
		}
	}
	return errChanged
}

// tryAmend reads a version without holding up other changes, and commits if it is then
// still the same.
func (b *bucket) tryAmend(ctx context.Context, key string, version VersionID, change func(*Object) error) (done bool, err error) {
	old, object, err := b.hold(ctx, key, version)
	if err != nil {
		return false, err
	}
	defer b.releaseRecord(old)
	t := details{object.Metadata, object.Checksum, object.Upload, object.Parts}
	if err := change(&object); err != nil {
		return false, err
	}
	t.Tags, t.ACL = object.Tags, object.ACL
	encoded, err := t.encode()
	if err != nil {
		return false, err
	}
	r := &record{kind: kindVersion, key: old.key, order: old.order, modified: old.modified, owner: old.owner, etag: old.etag, flags: old.flags}
	r.setContent(old.segments(), Checksum{})
	err = b.change(ctx, adding(r, len(encoded)), func(tx *transaction) error {
		if now, _ := tx.index.find(key, version); now == old {
			tx.remove(old)
			tx.add(r, encoded)
			done = true
		}
		return nil
	})
	return done, err
}
