package objstore

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	tickInterval = time.Second
	// visitInterval is how often an idle bucket is looked at: for a new owner, for
	// uploads that have expired, and for compaction that has failed.
	visitInterval = time.Minute
)

// upkeep is what a bucket's background work goes by.
type upkeep struct {
	written  atomic.Pointer[time.Time] // the last commit; nil once the files are finished
	touched  atomic.Pointer[time.Time] // the last time that anything may have died
	unnudged atomic.Int64              // bytes committed since the compactor was nudged

	clock bucketClock

	busy    atomic.Bool // is set during a visit, and guards visited
	visited time.Time
}

func (b *Bucket) touch() { b.upkeep.touched.Store(new(time.Now())) }

func (b *Bucket) wrote(bytes int64) {
	b.touch()
	b.upkeep.written.Store(b.upkeep.touched.Load())
	b.compactor.Wrote()
	if b.upkeep.unnudged.Add(bytes) >= b.catalog.pool.FileBytes/4 {
		b.upkeep.unnudged.Store(0)
		b.compactor.Wake()
	}
}

// tick is the one goroutine that a catalog always has.
func (c *Catalog) tick() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.alive.Done():
			return
		case <-ticker.C:
		}
		if c.options.pool == nil {
			c.pool.Refresh()
		}
		for name, s := range c.allSlots() {
			b := s.bucket.Load()
			switch {
			case b == nil:
				c.tidy(name, s)
			case !b.upkeep.busy.CompareAndSwap(false, true):
			case b.due():
				// A bucket whose files hang must not hold up the others.
				c.background.Go(func() {
					defer b.upkeep.busy.Store(false)
					if b.visit(c.alive); b.ended() != nil {
						_ = c.withSlot(c.alive, name, func(*slot) error { return nil }) // which drops it
					}
				})
			default:
				b.upkeep.busy.Store(false)
			}
		}
	}
}

func (b *Bucket) due() bool {
	u, interval := &b.upkeep, visitInterval
	if b.index.Load().uploads.Len() > 0 {
		interval = min(interval, b.catalog.options.UploadExpiry/4)
	}
	// The compactor puts some work off until the bucket has been quiet.
	settling := u.visited.Sub(*u.touched.Load()) <= b.catalog.pool.QuietTime+tickInterval
	return settling || u.written.Load() != nil || b.ended() != nil || time.Since(u.visited) >= interval
}

func (b *Bucket) visit(ctx context.Context) {
	if b.upkeep.visited = time.Now(); b.usable(ctx) != nil {
		return
	}
	err := b.expireUploads(ctx, b.upkeep.clock.past(b.catalog.options.UploadExpiry))
	if last := b.upkeep.written.Load(); last != nil && time.Since(*last) >= b.catalog.pool.QuietTime {
		b.upkeep.written.CompareAndSwap(last, nil)
		b.finishFiles()
	}
	if err == nil {
		err = b.explain(b.set.Save())
	}
	if err != nil && b.ended() == nil && ctx.Err() == nil {
		b.logger.Warn("cannot tidy the bucket just now", "error", err)
	}
	b.compactor.Wake()
}

// expireUploads drops, in one batch, uploads that have had no new part after limit,
// leaving aside parts that a wrong clock put in the future long ago.
// What does not fit is left for the next visit.
func (b *Bucket) expireUploads(ctx context.Context, limit int64) error {
	expired := func(x *index, upload *record) bool {
		future := b.upkeep.clock.future(b.catalog.options.UploadExpiry)
		recent := func(r *record) bool { return r.modified > limit && r.modified <= future }
		if recent(upload) || x.current(upload) == nil {
			return false
		}
		for _, part := range x.partsOf(upload) {
			if recent(part) {
				return false
			}
		}
		return true
	}
	var old []*record
	x, records := b.index.Load(), 0
	x.uploads.Scan(func(upload *record) bool {
		if expired(x, upload) {
			old, records = append(old, upload), records+1+len(x.partsOf(upload))
		}
		return true
	})
	if len(old) == 0 {
		return nil
	}
	var dropped int64
	err := b.change(ctx, removing(min(records, maxBatchBytes/int(tombstoneBytes))), func(tx *transaction) error {
		for _, upload := range old {
			if tx.bytes < maxBatchBytes && expired(tx.index, upload) {
				tx.removeUpload(upload)
				dropped++
			}
		}
		return nil
	})
	if err == nil && dropped > 0 {
		b.catalog.expired.Add(dropped)
		b.logger.Info("dropped abandoned uploads", "count", dropped)
	}
	return err
}
