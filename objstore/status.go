package objstore

import (
	"context"
	"errors"

	"github.com/varve-storage/varve/internal/fileset"
)

// Status is a bucket's description and size. It is the same whether the bucket is open or closed.
type Status struct {
	BucketInfo
	// Here says that the bucket is this server's, and is not known to be too damaged to open.
	// Otherwise the figures are as of its last manifest, and the counts may be 0.
	Here bool
	// Objects counts versions, and not delete markers.
	Objects, Uploads int64
	// LiveBytes is the content of the versions and parts. StoredBytes is one replica's.
	LiveBytes, StoredBytes int64
	// LastCheck is the last check or scrub, and is zero if there has been none. Of one made
	// before a crash or by another server there may be only the Time, if it was OK.
	LastCheck Report
	// Err says why the bucket cannot be opened. Then only Name is sure to be set.
	Err error
}

func statusOf(s *entryState) Status {
	if b := s.Resource.bucket; s.Open {
		x := b.index.Load()
		return Status{
			BucketInfo: *b.info.Load(), Here: true, Objects: x.objects, Uploads: int64(x.uploads.Len()),
			LiveBytes: x.liveBytes, StoredBytes: b.set.StoredBytes(), LastCheck: *b.lastCheck.Load(),
		}
	}
	closed := &s.Summary
	status := Status{
		BucketInfo: closed.info, Here: s.Mine && s.Err == nil, Objects: closed.Objects, Uploads: closed.Uploads,
		LiveBytes: closed.liveBytes, StoredBytes: closed.storedBytes, LastCheck: closed.Check.report(closed.scrubbed), Err: explain(s.Name, s.Err),
	}
	status.Name = s.Name
	return status
}

// Status describes a bucket of any server, without taking it, or fails with ErrNoSuchBucket.
// It opens the bucket only if that is this server's and its figures were not saved.
func (c *Catalog) Status(ctx context.Context, name string) (Status, error) {
	return c.status(ctx, name, func(s summary) bool { return s.counted })
}

// status opens one of this server's buckets unless its summary is enough.
func (c *Catalog) status(ctx context.Context, name string, enough func(summary) bool) (Status, error) {
	if !validName(name) {
		return Status{}, ErrNoSuchBucket
	}
	s, err := c.buckets.Describe(name)
	if err == nil && s.Mine && !s.Open && s.Err == nil && !enough(s.Summary) {
		_ = c.buckets.Maintain(ctx, name, func(e *entry) error { // the entry keeps the error
			_, err := e.Open()
			return err
		})
		s, err = c.buckets.Describe(name)
	}
	if errors.Is(err, fileset.ErrAbsent) {
		return Status{}, ErrNoSuchBucket
	} else if err != nil {
		return Status{}, explain(name, err)
	}
	return statusOf(&s), ctx.Err()
}

// List describes the buckets of all users and servers, ordered by name. It opens none that
// was closed in order. For a moment after a crash, the figures of the others may be out of date.
func (c *Catalog) List(ctx context.Context) ([]Status, error) {
	states, err := c.buckets.List()
	if err != nil {
		return nil, err
	}
	all := make([]Status, len(states))
	for i := range states {
		all[i] = statusOf(&states[i])
	}
	return all, ctx.Err()
}

// Stats are figures for metrics. They cover this server's buckets, open or closed.
type Stats struct {
	// These are as of now. Buckets leaves out the BrokenBuckets, which cannot be opened.
	Buckets, OpenBuckets, BrokenBuckets, Objects, Uploads, LiveBytes, StoredBytes int64
	// DamagedBuckets counts those whose last check was not OK.
	DamagedBuckets int64
	// These only rise.
	WrittenBytes, Syncs, FailedCommits, DamagedReads, ExpiredUploads, ScrubbedBytes int64
	// These count compaction. In a server they include that of the volumes.
	RewrittenBytes, ReclaimedBytes int64
}

// Stats does no I/O.
func (c *Catalog) Stats() Stats {
	pool := c.shared.Compaction
	stats := Stats{
		WrittenBytes: c.counters.WrittenBytes.Load(), Syncs: c.counters.Syncs.Load(), FailedCommits: c.counters.Errors.Load(),
		DamagedReads: c.damaged.Load(), ExpiredUploads: c.expired.Load(), ScrubbedBytes: c.buckets.ScrubbedBytes.Load(),
		RewrittenBytes: pool.Counters.WrittenBytes.Load(), ReclaimedBytes: pool.ReclaimedBytes.Load(),
	}
	add := func(s Status) {
		if s.Err != nil {
			stats.BrokenBuckets++
			return
		}
		stats.Buckets++
		stats.Objects += s.Objects
		stats.Uploads += s.Uploads
		stats.LiveBytes += s.LiveBytes
		stats.StoredBytes += s.StoredBytes
		if !s.LastCheck.OK() {
			stats.DamagedBuckets++
		}
	}
	// An open bucket's figures need its own locks, so it is added once the catalog's is free.
	for _, s := range c.buckets.Owned(func(s *entryState) bool {
		if !s.Open {
			add(statusOf(s))
		}
		return s.Open
	}) {
		add(statusOf(&s))
		stats.OpenBuckets++
	}
	return stats
}
