package objstore

import (
	"context"
	"errors"
	"slices"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// Status is a bucket's description and size.
type Status struct {
	BucketInfo
	// Here says that the bucket is open in this server. Otherwise the counts are 0, and
	// the bytes are as of its last manifest.
	Here bool
	// Objects counts versions, and not delete markers.
	Objects, Uploads int64
	// LiveBytes is the content of the versions and parts. StoredBytes is one replica's.
	LiveBytes, StoredBytes int64
	// LastCheck is the last check or scrub, and is zero if there has been none. Of one
	// made before a restart or by another server there is only the Time, if it was OK.
	LastCheck Report
	// Err says why the bucket cannot be opened. Then only Name is sure to be set.
	Err error
}

// Status describes a bucket of any server, without taking it. It fails with
// ErrNoSuchBucket.
func (c *Catalog) Status(ctx context.Context, name string) (Status, error) {
	if err := ctx.Err(); err != nil {
		return Status{}, err
	}
	if b, err := c.loaded(ctx, name); b != nil {
		x := b.index.Load()
		return Status{b.Info(), true, x.objects, int64(x.uploads.Len()), x.liveBytes, b.set.StoredBytes(), *b.lastCheck.Load(), err}, nil
	}
	if store.CheckName(name) != nil {
		return Status{}, ErrNoSuchBucket
	}
	peeked, err := c.peek(name)
	if errors.Is(err, fileset.ErrAbsent) {
		return Status{}, ErrNoSuchBucket
	}
	status := Status{LiveBytes: peeked.LiveBytes, StoredBytes: peeked.StoredBytes}
	if err == nil {
		var d description
		status.BucketInfo, d, err = parseDescription(name, peeked.Meta, peeked.Replicas)
		status.LastCheck.Time = d.Scrubbed
	}
	if status.Name, status.Err = name, explain(name, err); err == nil {
		status.Err = c.slot(name).broken()
	}
	return status, nil
}

// broken returns why the bucket could not be opened here. The slot may be nil.
func (s *slot) broken() error {
	if s == nil {
		return nil
	}
	if f := s.failure.Load(); f != nil && !f.remains {
		if _, elsewhere := errors.AsType[*ElsewhereError](f.err); !elsewhere {
			return f.err
		}
	}
	return nil
}

// Statuses describes the buckets of all servers, ordered by name.
func (c *Catalog) Statuses(ctx context.Context) ([]Status, error) {
	names, err := c.names()
	if err != nil {
		return nil, err
	}
	all := make([]Status, len(names))
	inParallel(names, func(i int, name string) { all[i], _ = c.Status(ctx, name) })
	return slices.DeleteFunc(all, func(s Status) bool { return s.Name == "" }), ctx.Err()
}

// Buckets lists the buckets of all users and servers, ordered by name. One whose
// manifest cannot be read has only a name.
func (c *Catalog) Buckets(ctx context.Context) (infos []BucketInfo, err error) {
	all, err := c.Statuses(ctx)
	for _, s := range all {
		infos = append(infos, s.BucketInfo)
	}
	return infos, err
}

// Compact rewrites every file of a bucket that has garbage to speak of. Unless it is
// nil, progress hears how many bytes of files have been dealt with.
func (c *Catalog) Compact(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	b, err := c.Bucket(ctx, name)
	if err != nil {
		return err
	}
	if err = b.compactor.Compact(ctx, progress); err != nil && b.ended() != nil {
		return b.ended()
	}
	return b.explain(err)
}

// Stats are figures for metrics. They cover what this server has open.
type Stats struct {
	// These are as of now.
	Buckets, BrokenBuckets, Objects, Uploads, LiveBytes, StoredBytes int64
	// DamagedBuckets counts the open ones whose last check was not OK.
	DamagedBuckets int64
	// These only rise.
	WrittenBytes, Syncs, FailedCommits, DamagedReads, ExpiredUploads, ScrubbedBytes int64
	// These are the pool's, so they include the volumes' if it is shared.
	RewrittenBytes, ReclaimedBytes int64
}

// Stats does no I/O.
func (c *Catalog) Stats() Stats {
	stats := Stats{
		WrittenBytes: c.counters.WrittenBytes.Load(), Syncs: c.counters.Syncs.Load(), FailedCommits: c.counters.Errors.Load(),
		DamagedReads: c.damaged.Load(), ExpiredUploads: c.expired.Load(), ScrubbedBytes: c.scrubbedBytes.Load(),
		RewrittenBytes: c.pool.Counters.WrittenBytes.Load(), ReclaimedBytes: c.pool.ReclaimedBytes.Load(),
	}
	for _, s := range c.allSlots() {
		if b := s.bucket.Load(); b != nil {
			x := b.index.Load()
			stats.Buckets++
			stats.Objects += x.objects
			stats.Uploads += int64(x.uploads.Len())
			stats.LiveBytes += x.liveBytes
			stats.StoredBytes += b.set.StoredBytes()
			if !b.lastCheck.Load().OK() {
				stats.DamagedBuckets++
			}
		} else if s.broken() != nil {
			stats.BrokenBuckets++
		}
	}
	return stats
}
