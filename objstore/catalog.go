package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
)

const (
	bucketsDir  = "buckets"
	maxReplicas = 16
	// maxParallelBuckets bounds the buckets that are opened, peeked at or closed at once.
	maxParallelBuckets = 8
)

func bucketPath(name string) string { return bucketsDir + "/" + name }

// Catalog is the buckets of a store, as one server sees them.
type Catalog struct {
	node     *cluster.Node
	ownsNode bool
	options  Options
	pool     *compaction.Pool
	scrubber *scrub.Scrubber

	filling, queued  *semaphore.Weighted // of at most maxFillingBytes and maxQueuedBytes
	counters         fileset.Counters
	damaged, expired atomic.Int64
	scrubbedBytes    atomic.Int64
	usage            usage

	alive      context.Context
	stop       context.CancelFunc
	background sync.WaitGroup

	mu    sync.RWMutex // guards slots
	slots map[string]*slot
}

// Open opens the store in a local directory, which it creates if need be, or at
// hdfs://HOST:PORT/PATH. A local store can be open in only one catalog or server at a time.
// A bucket that cannot be opened is logged, and fails its own requests only.
func Open(location string, opts Options) (*Catalog, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	node, err := cluster.Open(location, cluster.Options{Logger: opts.Logger})
	if err != nil {
		return nil, err
	}
	c, err := OpenShared(node, nil, opts)
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	c.ownsNode = true
	return c, nil
}

// OpenShared is Open for Varve's own server, whose volumes share the node and the pool.
// No other program can call it.
func OpenShared(node *cluster.Node, pool *compaction.Pool, options Options) (*Catalog, error) {
	options.pool = pool
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	c := &Catalog{
		node: node, options: options, pool: options.pool, slots: map[string]*slot{},
		filling: semaphore.NewWeighted(options.BufferBytes), queued: semaphore.NewWeighted(min(options.BufferBytes/4, maxQueuedBytes)),
	}
	c.usage.turn = make(chan struct{}, 1)
	c.usage.latest.Store(&usageReading{})
	if c.pool == nil {
		c.pool = compaction.NewPool(node.Store(), options.SpaceRatio, nil)
	}
	if c.scrubber = c.pool.Scrubber; c.scrubber == nil {
		c.scrubber = scrub.New(scrub.Config{Interval: options.ScrubInterval, Rate: options.ScrubRate, Tick: tickInterval, Logger: options.Logger})
	}
	names, err := c.names()
	if err != nil {
		return nil, err
	}
	c.alive, c.stop = context.WithCancel(context.Background())
	inParallel(names, func(_ int, name string) {
		if holder, err := node.Holder(bucketPath(name)); err != nil {
			c.loggerFor(name).Error("cannot tell who owns the bucket", "error", err)
		} else if holder.Mine {
			_ = c.withSlot(c.alive, name, func(s *slot) error { // load has logged its error
				_, err := c.load(name, s)
				return err
			})
		}
	})
	c.background.Go(c.tick)
	if c.pool.Scrubber == nil {
		c.background.Go(func() { c.scrubber.Run(c.alive) })
	}
	return c, nil
}

func inParallel(names []string, f func(i int, name string)) {
	var group errgroup.Group
	group.SetLimit(maxParallelBuckets)
	for i, name := range names {
		group.Go(func() error {
			f(i, name)
			return nil
		})
	}
	_ = group.Wait()
}

func (c *Catalog) names() ([]string, error) {
	names, err := c.node.Store().Dirs(bucketsDir)
	if err != nil {
		return nil, fmt.Errorf("list the buckets: %w", err)
	}
	return names, nil
}

func (c *Catalog) view(name string) store.View { return c.node.Store().View(bucketPath(name)) }

func (c *Catalog) peek(name string) (fileset.Peeked, error) { return fileset.Peek(c.view(name)) }

func (c *Catalog) loggerFor(name string) *slog.Logger { return c.options.Logger.With("bucket", name) }

// loaded returns a bucket if it is open here, and nil if it is not.
func (c *Catalog) loaded(ctx context.Context, name string) (*Bucket, error) {
	if s := c.slot(name); s != nil {
		if b := s.bucket.Load(); b != nil {
			if err := b.usable(ctx); b.ended() == nil {
				return b, err
			}
		}
	}
	return nil, nil
}

// Bucket finds a bucket, and takes it over unless a living server has it.
func (c *Catalog) Bucket(ctx context.Context, name string) (*Bucket, error) {
	b, err := c.loaded(ctx, name)
	switch {
	case b != nil:
	case store.CheckName(name) != nil:
		err = ErrNoSuchBucket
	default:
		err = c.withSlot(ctx, name, func(s *slot) (err error) {
			b, err = c.find(name, s)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

// CreateBucket makes a bucket, which this server then owns, and sets Created itself. It fails
// with ErrBucketExists if any server has one of that name.
func (c *Catalog) CreateBucket(ctx context.Context, info BucketInfo) error {
	if err := store.CheckName(info.Name); err != nil {
		return err
	} else if info.Replicas < 0 || info.Replicas > maxReplicas {
		return fmt.Errorf("%w: %d replicas: use 1 to %d, or 0 for the store's default", fs.ErrInvalid, info.Replicas, maxReplicas)
	}
	if b, err := c.loaded(ctx, info.Name); err != nil {
		return err
	} else if b != nil {
		return ErrBucketExists
	}
	return c.withSlot(ctx, info.Name, func(s *slot) error {
		if _, err := c.peek(info.Name); err == nil || lasting(err) || s.bucket.Load() != nil {
			return ErrBucketExists
		} else if !errors.Is(err, fileset.ErrAbsent) {
			return explain(info.Name, err)
		}
		return c.create(info, s)
	})
}

func (c *Catalog) create(info BucketInfo, s *slot) error {
	info.Created = time.Now().UTC()
	meta, err := describe(info, c.options.pieceBytes, time.Time{})
	if err != nil {
		return err
	}
	if err := c.pool.Claim(commitOverheadBytes+int64(len(meta)), false); err != nil {
		return explain(info.Name, err)
	}
	defer c.pool.Release(commitOverheadBytes + int64(len(meta)))
	dir, err := c.acquireEmpty(info.Name, s)
	if _, elsewhere := errors.AsType[*ElsewhereError](err); elsewhere {
		if _, err := c.peek(info.Name); err == nil {
			return ErrBucketExists
		}
		return fmt.Errorf("%w: another server is creating or deleting it", ErrUnavailable)
	} else if err != nil {
		return err
	}
	set, err := fileset.Create(dir, meta, info.Replicas, c.loggerFor(info.Name))
	var b *Bucket
	if err == nil {
		b, err = c.newBucket(info.Name, dir, set, nil)
	}
	if err != nil {
		_ = c.erase(info.Name, s, dir) // the first error says more
		return explain(info.Name, err)
	}
	s.failure.Store(nil)
	s.bucket.Store(b)
	return nil
}

// acquireEmpty takes a directory that has nothing in it.
func (c *Catalog) acquireEmpty(name string, s *slot) (store.Dir, error) {
	for range 2 {
		dir, err := c.acquire(name)
		if err != nil {
			return nil, explain(name, err)
		}
		files, err := dir.List()
		if err != nil || len(files) == 0 {
			return dir, explain(name, err)
		}
		if _, err := c.load(name, s); err == nil {
			return nil, ErrBucketExists
		} else if !errors.Is(err, ErrNoSuchBucket) {
			return nil, err
		}
	}
	return nil, errLost
}

// DeleteBucket removes a bucket with its unfinished uploads. It fails with ErrBucketNotEmpty if
// any version or delete marker is left. A write that races with it either makes it fail or fails.
func (c *Catalog) DeleteBucket(ctx context.Context, name string) error {
	b, err := c.Bucket(ctx, name)
	if err != nil {
		return err
	}
	return b.Remove(ctx)
}

// Remove is DeleteBucket for this very bucket, and never for a later one of its name.
func (b *Bucket) Remove(ctx context.Context) error {
	c, name := b.catalog, b.Info().Name
	return c.withSlot(ctx, name, func(s *slot) error {
		// One that has not ended is still the slot's.
		if err := b.ended(); err != nil {
			return err
		}
		if err := b.endIfEmpty(); err != nil {
			return err
		}
		_ = b.close() // the files are about to go
		s.bucket.Store(nil)
		return c.erase(name, s, b.dir)
	})
}

// DeleteDamaged removes a bucket that is too damaged to open, with all that Salvage could
// still read. It fails with ErrBucketOpens for any other, and leaves one of a newer format.
func (c *Catalog) DeleteDamaged(ctx context.Context, name string) error {
	if _, err := c.Bucket(ctx, name); !errors.Is(err, datafile.ErrDamaged) {
		return cmp.Or(err, ErrBucketOpens)
	}
	return c.withSlot(ctx, name, func(s *slot) error {
		if s.bucket.Load() != nil {
			return ErrBucketOpens
		}
		// The verdict is reached anew, under the ownership that the deletion is fenced by.
		dir, err := c.acquire(name)
		if err != nil {
			return explain(name, err)
		}
		b, err := c.recover(name, dir)
		if err == nil {
			s.failure.Store(nil)
			s.bucket.Store(b)
			return ErrBucketOpens
		} else if !errors.Is(err, datafile.ErrDamaged) && !errors.Is(err, fileset.ErrAbsent) {
			return explain(name, err)
		}
		c.loggerFor(name).Warn("deleting a damaged bucket", "error", err)
		return c.erase(name, s, dir)
	})
}

// Close waits for the commits under way and closes the buckets.
func (c *Catalog) Close() error {
	c.stop()
	c.background.Wait()
	slots := c.allSlots()
	names, errs := make([]string, 0, len(slots)), make([]error, len(slots))
	for name := range slots {
		names = append(names, name)
	}
	inParallel(names, func(i int, name string) {
		s := slots[name]
		s.turn <- struct{}{}
		defer func() { <-s.turn }()
		if b := s.bucket.Swap(nil); b != nil {
			errs[i] = b.close()
		}
	})
	if c.ownsNode {
		c.ownsNode, errs = false, append(errs, c.node.Close())
	}
	return errors.Join(errs...)
}
