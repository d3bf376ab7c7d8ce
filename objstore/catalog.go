package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/semaphore"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

const (
	bucketsDir  = "buckets"
	maxReplicas = 16
)

type (
	entry      = catalog.Entry[resource, summary]
	entryState = catalog.State[resource, summary]
)

func bucketPath(name string) string { return bucketsDir + "/" + name }

func validName(name string) bool { return store.CheckName(name) == nil }

// Catalog is the buckets of a store, as one server sees them. It opens a bucket when that is
// first used, and closes it when it has been idle for a minute. A closed bucket is still listed,
// scrubbed and compacted, and its abandoned uploads still expire.
type Catalog struct {
	shared  *catalog.Shared
	buckets *catalog.Catalog[resource, summary]
	options Options
	close   func() error

	filling, queued  *semaphore.Weighted // of at most maxFillingBytes and maxQueuedBytes
	counters         fileset.Counters
	damaged, expired atomic.Int64
	usage            usage
	clock            expiryClock
}

// Open opens the store in a local directory, which it creates if need be, or at
// hdfs://HOST:PORT/PATH. A local store can be open in only one catalog or server at a time.
// A bucket that cannot be opened is logged, and fails its own requests only.
func Open(location string, opts Options) (*Catalog, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	shared, err := catalog.Open(location, opts.config())
	if err != nil {
		return nil, err
	}
	c, err := OpenShared(shared, opts)
	if err != nil {
		return nil, errors.Join(err, shared.Leave())
	}
	c.close = sync.OnceValue(func() error { return errors.Join(c.buckets.Close(), shared.Leave()) })
	return c, nil
}

// OpenShared is Open for Varve's own server, and no other program can call it. The caller
// closes shared, which stands in for all options but UploadExpiry and BufferBytes.
func OpenShared(shared *catalog.Shared, opts Options) (*Catalog, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	c := &Catalog{
		shared: shared, options: opts,
		filling: semaphore.NewWeighted(opts.BufferBytes), queued: semaphore.NewWeighted(min(opts.BufferBytes/4, maxQueuedBytes)),
		usage: usage{refreshing: make(chan struct{}, 1), buckets: map[string]bucketUsage{}, totals: map[string]int64{}},
	}
	c.clock.now() // which starts its trial
	c.buckets = catalog.New(shared, catalog.Kind[resource, summary]{
		Noun: "bucket", Directory: bucketsDir, ErrClosed: errClosed, Valid: validName,
		Summarize: summarize, Open: c.openBucket, Due: c.mayHaveExpired, SealAfter: shared.Compaction.QuietTime,
	})
	c.close = sync.OnceValue(c.buckets.Close)
	if err := c.buckets.Start(); err != nil {
		return nil, err
	}
	return c, nil
}

// Close waits for the commits under way and closes all buckets, even those that have handles.
func (c *Catalog) Close() error { return c.close() }

// with calls f with a name's entry locked.
func (c *Catalog) with(ctx context.Context, name string, f func(*entry) error) error {
	if !validName(name) {
		return ErrNoSuchBucket
	}
	return c.buckets.With(ctx, name, f)
}

// explainOpening turns the error from opening or creating a directory into the caller's.
func explainOpening(name string, err error) error {
	other, elsewhere := errors.AsType[*cluster.ElsewhereError](err)
	_, notTaken := errors.AsType[catalog.AcquireError](err)
	switch {
	case errors.Is(err, fileset.ErrAbsent):
		return ErrNoSuchBucket
	case elsewhere && other.Owner.S3 == "":
		return fmt.Errorf("%w: server %s has it, and has announced no S3 address", ErrUnavailable, other.Owner.ID)
	case elsewhere:
		return &ElsewhereError{other.Owner.S3}
	case notTaken && !errors.Is(err, store.ErrNoSpace):
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return explain(name, err)
}

// Bucket returns a handle on a bucket, which the caller releases. It opens the bucket if need
// be, and is cheap otherwise. It fails with ErrNoSuchBucket, or with an *ElsewhereError if a
// living server has the bucket; from one that has stopped, it takes the bucket over.
func (c *Catalog) Bucket(ctx context.Context, name string) (handle *Bucket, err error) {
	if e, open := c.buckets.HoldOpen(name); e != nil {
		if err = open.usable(ctx); err == nil {
			return &Bucket{bucket: open.bucket}, nil
		}
		if e.Release(); open.ended() == nil {
			return nil, err
		}
	}
	err = c.with(ctx, name, func(e *entry) error {
		if err := e.RecentFailure(); err != nil {
			return explainOpening(name, err)
		}
		open, err := e.Open()
		if err == nil {
			e.Hold()
			handle = &Bucket{bucket: open.bucket}
		}
		return explainOpening(name, err)
	})
	return handle, err
}

// CreateBucket makes a bucket, which this server then owns, and sets Created itself. It fails
// with ErrBucketExists if any server has one of that name.
func (c *Catalog) CreateBucket(ctx context.Context, info BucketInfo) error {
	if err := store.CheckName(info.Name); err != nil {
		return err
	} else if info.Replicas < 0 || info.Replicas > maxReplicas {
		return fmt.Errorf("%w: %d replicas: use 1 to %d, or 0 for the store's default", fs.ErrInvalid, info.Replicas, maxReplicas)
	} else if len(info.Owner) > maxOwnerBytes || !utf8.ValidString(info.Owner) { // the manifest is JSON
		return fmt.Errorf("%w: a bucket's owner must be UTF-8 of at most %d bytes", fs.ErrInvalid, maxOwnerBytes)
	}
	return c.with(ctx, info.Name, func(e *entry) error {
		if open, _ := e.Check(); open { // even if the store does not say who owns it
			return ErrBucketExists
		}
		if _, _, err := c.buckets.Peek(info.Name); err == nil || catalog.Lasting(err) {
			return ErrBucketExists
		} else if !errors.Is(err, fileset.ErrAbsent) {
			return explain(info.Name, err)
		}
		return c.create(e, info)
	})
}

func (c *Catalog) create(e *entry, info BucketInfo) error {
	info.Created = time.Now().UTC()
	meta, err := describe(info, c.options.pieceBytes, time.Time{})
	if err != nil {
		return err
	}
	if err := c.shared.Compaction.Claim(commitOverheadBytes+int64(len(meta)), false); err != nil {
		return explain(info.Name, err)
	}
	defer c.shared.Compaction.Release(commitOverheadBytes + int64(len(meta)))
	switch err = e.Create(meta, info.Replicas); {
	case errors.Is(err, catalog.ErrExists):
		return ErrBucketExists
	case errors.Is(err, cluster.ErrElsewhere):
		if _, _, err := c.buckets.Peek(info.Name); err == nil {
			return ErrBucketExists
		}
		return fmt.Errorf("%w: another server is creating or deleting it", ErrUnavailable)
	case err != nil:
		e.Logger().Error("cannot create a bucket", "error", err)
	}
	return explainOpening(info.Name, err)
}

// DeleteBucket removes a bucket with its unfinished uploads. It fails with ErrBucketNotEmpty if
// any version or delete marker is left. A write that races with it either makes it fail or fails.
func (c *Catalog) DeleteBucket(ctx context.Context, name string) error {
	b, err := c.Bucket(ctx, name)
	if err != nil {
		return err
	}
	defer b.Release()
	return b.Remove(ctx)
}

// Remove is DeleteBucket for this very bucket, and never for a later one of its name. The
// handle is still to be released.
func (b *Bucket) Remove(ctx context.Context) error {
	return b.catalog.with(ctx, b.name, func(e *entry) error {
		// A bucket that has not ended is still the one that its entry has open.
		if err := b.ended(); err != nil {
			return err
		}
		if err := b.endIfEmpty(); err != nil {
			return err
		}
		return b.catalog.erase(e)
	})
}

func (c *Catalog) erase(e *entry) error {
	err := e.Erase(ErrNoSuchBucket)
	if !e.State().Mine { // one that a failure has left whole is counted again when it is opened
		c.usage.set(e.Name, bucketUsage{})
	}
	return explain(e.Name, err)
}

// DeleteDamaged removes a bucket that is too damaged to open, with all that Salvage could
// still read. It fails with ErrBucketOpens for any other, and leaves one of a newer format.
func (c *Catalog) DeleteDamaged(ctx context.Context, name string) error {
	return c.with(ctx, name, func(e *entry) error {
		// It is opened again here, so that no other server can have mended it before it is erased.
		_, err := e.Open()
		if !errors.Is(err, datafile.ErrDamaged) {
			return cmp.Or(explainOpening(name, err), ErrBucketOpens)
		}
		e.Logger().Warn("deleting a damaged bucket", "error", err)
		return c.erase(e)
	})
}

// Compact rewrites every file of a bucket that has garbage to speak of. Unless it is
// nil, progress hears how many bytes of files have been dealt with.
func (c *Catalog) Compact(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	b, err := c.Bucket(ctx, name)
	if err != nil {
		return err
	}
	defer b.Release()
	if err = b.compactor.Compact(ctx, progress); err != nil && b.ended() != nil {
		return b.ended()
	}
	return b.explain(err)
}
