package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
)

// maxUnchecked bounds how long reads go on after another server has taken the bucket.
const maxUnchecked = time.Second

var (
	errLost   = fmt.Errorf("%w: another server has taken it", ErrUnavailable)
	errClosed = fmt.Errorf("%w: the server is stopping", ErrUnavailable)
)

// Bucket is a bucket that this server owns. Once it has been deleted its methods fail with
// ErrNoSuchBucket, even if the name is in use again. Once another server has taken it, or the
// catalog is closed, they fail with ErrUnavailable.
type Bucket struct {
	catalog    *Catalog
	dir        store.Dir
	set        *fileset.Set
	compactor  *compaction.Compactor
	logger     *slog.Logger
	pieceBytes int64

	// These two are replaced under records.writing.
	info  atomic.Pointer[BucketInfo]
	index atomic.Pointer[index]

	live   *liveMap
	lastID atomic.Uint64 // counts notes, blobs and batches alike

	// Streams have files of their own, so that small writes do not wait behind them
	// and so that their files tend to die whole.
	records, streams, reduced committer

	end       atomic.Pointer[error] // why it serves no more
	closeOnce sync.Once

	checkMu sync.Mutex                // is held while the store is asked who owns the bucket
	checked atomic.Pointer[time.Time] // when it was last known to be this server's

	upkeep upkeep

	lastCheck atomic.Pointer[Report] // is replaced under records.writing
	scrub     *scrub.Job
}

// newBucket takes a set that is new or recovered, and closes it if it fails.
func (c *Catalog) newBucket(name string, dir store.Dir, set *fileset.Set, batches []fileset.Stored) (*Bucket, error) {
	b := &Bucket{catalog: c, dir: dir, set: set, logger: c.loggerFor(name), live: newLiveMap()}
	info, described, err := parseDescription(name, set.Meta(), set.Replicas())
	var x *index
	if err == nil {
		x, err = b.live.rebuild(batches)
	}
	if err != nil {
		set.Close()
		return nil, err
	}
	b.pieceBytes = described.PieceBytes
	b.lastCheck.Store(&Report{Time: described.Scrubbed})
	b.info.Store(&info)
	b.index.Store(x)
	b.lastID.Store(set.Seq())
	b.checked.Store(&time.Time{})
	if set.SetLiveBytes(x.liveBytes) { // after a crash; other servers' quotas go by it
		_ = set.SetMeta(set.Meta()) // or else the next visit saves it
	}
	for _, to := range b.committers() {
		to.bucket, to.appender = b, set.Appender(datafile.Data, c.pool.FileBytes, &c.counters)
	}
	b.reduced.appender.Reduced = true
	b.compactor = c.pool.New(set, &compactable{Bucket: b}, b.logger)
	b.touch()
	b.startScrub()
	return b, nil
}

func (b *Bucket) committers() [3]*committer {
	return [...]*committer{&b.records, &b.streams, &b.reduced}
}

func (b *Bucket) newID() uint64 { return b.lastID.Add(1) }

func (b *Bucket) ended() error {
	if err := b.end.Load(); err != nil {
		return *err
	}
	return nil
}

// usable returns nil if the bucket was still this server's a moment ago.
func (b *Bucket) usable(ctx context.Context) error {
	if err := cmp.Or(b.ended(), ctx.Err()); err != nil || time.Since(*b.checked.Load()) < maxUnchecked {
		return err
	}
	b.checkMu.Lock()
	defer b.checkMu.Unlock()
	now := time.Now()
	if err := b.ended(); err != nil || now.Sub(*b.checked.Load()) < maxUnchecked {
		return err
	}
	if err := b.set.Check(); errors.Is(err, store.ErrFenced) {
		return b.explain(err)
	} else if err != nil {
		return fmt.Errorf("%w: cannot tell who owns bucket %s: %w", ErrUnavailable, b.Info().Name, err)
	}
	b.checked.Store(&now)
	return nil
}

// explain turns a store's error into the caller's, and ends a bucket that is fenced.
func (b *Bucket) explain(err error) error {
	if !errors.Is(err, store.ErrFenced) {
		return explain(b.Info().Name, err)
	}
	if b.end.CompareAndSwap(nil, &errLost) {
		b.logger.Warn("another server has taken the bucket")
	}
	return b.ended()
}

func explain(bucket string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, store.ErrFenced):
		return errLost
	case errors.Is(err, store.ErrNoSpace):
		return fmt.Errorf("bucket %s: %w: %w", bucket, ErrNoSpace, err)
	}
	return fmt.Errorf("bucket %s: %w", bucket, err)
}

// close waits for the commits under way, and lets go of the files.
func (b *Bucket) close() (err error) {
	b.end.CompareAndSwap(nil, &errClosed)
	b.closeOnce.Do(func() {
		b.scrub.Close(errors.Is(b.ended(), errClosed))
		b.compactor.Close()
		b.finishFiles()
		if err = b.set.Save(); errors.Is(err, store.ErrFenced) {
			err = nil
		}
		b.set.Close()
	})
	return explain(b.Info().Name, err)
}

// endIfEmpty makes every later call fail, unless the bucket has a version.
func (b *Bucket) endIfEmpty() error {
	b.records.writing.Lock()
	defer b.records.writing.Unlock()
	if b.index.Load().versions.Len() > 0 {
		return ErrBucketNotEmpty
	}
	if !b.end.CompareAndSwap(nil, new(ErrNoSuchBucket)) {
		return b.ended()
	}
	return nil
}
