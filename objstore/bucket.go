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
	"github.com/varve-storage/varve/internal/store"
)

// maxUnchecked bounds how long reads go on after another server has taken the bucket.
const maxUnchecked = time.Second

var (
	errLost   = fmt.Errorf("%w: another server has taken it", ErrUnavailable)
	errClosed = fmt.Errorf("%w: it has been closed", ErrUnavailable)
)

// Bucket is a handle on a bucket that this server owns, which it keeps open until Release.
// Once the bucket has been deleted the methods fail with ErrNoSuchBucket, even if the name is
// in use again. Once another server has taken it, or it is closed, they fail with ErrUnavailable.
type Bucket struct {
	*bucket
	released atomic.Bool
}

// Release ends the use of the handle. A bucket that has had no handle for a minute is closed,
// which frees its memory and its files. Forgetting to release one only keeps it open, and
// releasing it again does nothing.
func (b *Bucket) Release() {
	if !b.released.Swap(true) {
		b.entry.Release()
	}
}

// bucket is an open bucket, which its handles share.
type bucket struct {
	name       string
	catalog    *Catalog
	entry      *entry
	set        *fileset.Set
	compactor  *compaction.Compactor
	logger     *slog.Logger
	pieceBytes int64

	// These are replaced under records.writing.
	info      atomic.Pointer[BucketInfo]
	index     atomic.Pointer[index]
	lastCheck atomic.Pointer[Report]

	live   *liveMap
	lastID atomic.Uint64 // counts notes, blobs and batches alike

	// Content of several pieces has files of its own, so that small writes do not wait behind
	// it and so that those files tend to die whole.
	records, large, reduced committer

	streams atomic.Int64          // counts the contents being read and the bodies being written
	end     atomic.Pointer[error] // why it serves no more

	checkMu sync.Mutex                // is held while the store is asked who owns the bucket
	checked atomic.Pointer[time.Time] // when it was last known to be this server's

	bytesSinceWake atomic.Int64 // committed since a commit woke the compactor
	lastExpiry     time.Time    // when Maintain last looked for abandoned uploads
}

// openBucket builds a bucket from its recovered files.
func (c *Catalog) openBucket(e *entry, set *fileset.Set, batches []fileset.Stored) (resource, error) {
	b := &bucket{name: e.Name, catalog: c, entry: e, set: set, logger: e.Logger(), live: newLiveMap()}
	info, described, err := parseDescription(e.Name, set.Meta(), set.Replicas())
	if err != nil {
		return resource{}, err
	}
	x, err := b.live.rebuild(batches)
	if err != nil {
		return resource{}, err
	}
	b.pieceBytes = described.PieceBytes
	b.lastCheck.Store(new(e.State().Summary.Check.report(described.Scrubbed)))
	b.info.Store(&info)
	b.index.Store(x)
	b.lastID.Store(set.Seq())
	b.checked.Store(&time.Time{})
	if b.countLiveBytes() { // as after a crash
		_ = set.SetMeta(set.Meta()) // or else Maintain saves it
	}
	for _, to := range b.committers() {
		to.bucket, to.appender = b, set.Appender(datafile.Data, c.shared.Compaction.FileBytes, &c.counters)
	}
	b.reduced.appender.Reduced = true
	b.compactor = c.shared.Compaction.New(set, &compactable{bucket: b}, b.logger)
	return resource{b}, nil
}

func (b *bucket) committers() [3]*committer {
	return [...]*committer{&b.records, &b.large, &b.reduced}
}

func (b *bucket) newID() uint64 { return b.lastID.Add(1) }

func (b *bucket) ended() error {
	if err := b.end.Load(); err != nil {
		return *err
	}
	return nil
}

// usable returns nil if the bucket was still this server's a moment ago.
func (b *bucket) usable(ctx context.Context) error {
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
		return fmt.Errorf("%w: cannot tell who owns bucket %s: %w", ErrUnavailable, b.name, err)
	}
	b.checked.Store(&now)
	return nil
}

// explain turns a store's error into the caller's, and ends a bucket that is fenced.
func (b *bucket) explain(err error) error {
	if !errors.Is(err, store.ErrFenced) {
		return explain(b.name, err)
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

// endIfEmpty makes every later call fail, unless the bucket has a version.
func (b *bucket) endIfEmpty() error {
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
