package objstore

import (
	"context"
	"fmt"
	"strings"
	"unique"
)

const (
	maxKeyBytes = 1024
	// maxAmendTries bounds how often Amend starts again because the version has changed.
	maxAmendTries = 256
)

var errChanged = fmt.Errorf("%w: the object keeps changing", ErrUnavailable)

// Put streams body into a new latest version of key.
func (b *Bucket) Put(ctx context.Context, key string, body Body, attributes Attributes, condition Condition) (Entry, error) {
	if err := b.checkNewKey(ctx, key); err != nil {
		return Entry{}, err
	}
	if err := b.index.Load().allows(condition, key, Latest); err != nil { // before the client sends it all
		return Entry{}, err
	}
	r := newRecord(kindVersion, key, attributes.Owner, flagIf(attributes.ReducedRedundancy, flagReduced))
	if b.Info().ContentAddressed {
		return b.putAddressed(ctx, r, body, attributes.Metadata, condition)
	}
	in, err := b.ingest(ctx, body, body, r.is(flagReduced))
	if err != nil {
		return Entry{}, err
	}
	defer b.release(in)
	r.setContent(in.segments(), Checksum{})
	return b.commitVersion(ctx, r, in, attributes.Metadata, condition)
}

func newRecord(k kind, key, owner string, f flags) *record {
	// The key may be a part of a request's much longer string.
	return &record{kind: k, key: strings.Clone(key), owner: unique.Make(owner), flags: f}
}

func (b *Bucket) checkNewKey(ctx context.Context, key string) error {
	switch err := b.usable(ctx); {
	case err != nil:
		return err
	case b.Info().ContentAddressed && !isAddress(key):
		return ErrContentAddress
	case key == "" || len(key) > maxKeyBytes:
		return fmt.Errorf("a key has %d bytes: it must have 1 to %d", len(key), maxKeyBytes)
	}
	return nil
}

func (b *Bucket) commitVersion(ctx context.Context, r *record, in *incoming, metadata Metadata, condition Condition) (Entry, error) {
	encoded, err := details{Metadata: metadata, checksum: in.checksum}.encode()
	if err != nil {
		return Entry{}, err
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
		return Entry{}, err
	}
	return r.entry(true), nil
}

// Amend stores the Tags and ACL that change leaves in a version.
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
func (b *Bucket) tryAmend(ctx context.Context, key string, version VersionID, change func(*Object) error) (done bool, err error) {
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
