package objstore

import (
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
)

// bucketFormat is the version of a bucket's description, notes and details.
const bucketFormat = 1

// description is a bucket's part of its manifest.
type description struct {
	Format           int        `json:"bucket_format"`
	Owner            string     `json:"owner"`
	Created          time.Time  `json:"created"`
	ContentAddressed bool       `json:"content_addressed,omitempty"`
	PieceBytes       int64      `json:"piece_bytes"`
	Versioning       Versioning `json:"versioning,omitempty"`
	// Details has the ACL and the tags, whose bytes JSON strings would not keep.
	Details []byte `json:"details,omitempty"`
	// Scrubbed is the time of the last check, if that found all data readable.
	Scrubbed time.Time `json:"scrubbed,omitzero"`
}

func (b *bucket) describe(info BucketInfo) (json.RawMessage, error) {
	var scrubbed time.Time
	if last := b.lastCheck.Load(); last.OK() {
		scrubbed = last.Time
	}
	return describe(info, b.pieceBytes, scrubbed)
}

func describe(info BucketInfo, pieceBytes int64, scrubbed time.Time) (json.RawMessage, error) {
	encoded, err := details{Metadata: Metadata{Tags: info.Tags, ACL: info.ACL}}.encode()
	if err != nil {
		return nil, err
	}
	switch {
	case info.Versioning > VersioningSuspended:
		return nil, fmt.Errorf("%w: versioning %d is unknown", fs.ErrInvalid, info.Versioning)
	case info.ContentAddressed && info.Versioning != Unversioned:
		return nil, fmt.Errorf("%w: a content-addressed bucket cannot have versions", fs.ErrInvalid)
	}
	return json.Marshal(description{bucketFormat, info.Owner, info.Created, info.ContentAddressed, pieceBytes, info.Versioning, encoded, scrubbed})
}

func parseDescription(name string, meta json.RawMessage, replicas int) (info BucketInfo, d description, err error) {
	err = json.Unmarshal(meta, &d)
	if d.Format > bucketFormat {
		return info, d, fmt.Errorf("it has format %d and this build reads format %d: %w", d.Format, bucketFormat, datafile.ErrUnsupported)
	}
	t, detailsErr := decodeDetails(d.Details)
	if err != nil || detailsErr != nil || d.Format != bucketFormat || d.PieceBytes < 1 || d.PieceBytes > datafile.MaxPieceBytes {
		return info, d, fmt.Errorf("%w: the manifest does not describe a bucket", datafile.ErrDamaged)
	}
	return BucketInfo{
		Name: name, Owner: d.Owner, Created: d.Created, Replicas: replicas, ContentAddressed: d.ContentAddressed,
		Versioning: d.Versioning, ACL: t.ACL, Tags: t.Tags,
	}, d, nil
}

// Info describes the bucket, from memory.
func (b *Bucket) Info() BucketInfo { return *b.info.Load() }

// Configure calls change on the bucket's description and stores the Versioning, ACL and Tags
// that it leaves, as one atomic step. An error from change abandons the step and is returned.
// Writes wait meanwhile, so change must not use the bucket.
func (b *Bucket) Configure(ctx context.Context, change func(*BucketInfo) error) error {
	b.records.writing.Lock()
	defer b.records.writing.Unlock()
	if err := b.usable(ctx); err != nil {
		return err
	}
	info, changed := b.Info(), b.Info()
	changed.ACL, changed.Tags = slices.Clone(info.ACL), slices.Clone(info.Tags) // readers share those of info
	if err := change(&changed); err != nil {
		return err
	}
	if changed.Versioning == Unversioned && info.Versioning != Unversioned {
		return fmt.Errorf("%w: versioning can be suspended, but not undone", fs.ErrInvalid)
	}
	info.Versioning, info.ACL, info.Tags = changed.Versioning, changed.ACL, changed.Tags
	meta, err := b.describe(info)
	if err != nil {
		return err
	}
	if growth := int64(len(meta) - len(b.set.Meta())); growth > 0 {
		if err := b.catalog.shared.Compaction.Claim(growth, true); err != nil {
			return b.explain(err)
		}
		defer b.catalog.shared.Compaction.Release(growth)
	}
	for range commitTries {
		if err = b.set.SetMeta(meta); err == nil {
			b.info.Store(&info)
			return nil
		}
	}
	_ = b.set.Save() // so that a crash does not bring the change back; the next commit insists
	return b.explain(err)
}
