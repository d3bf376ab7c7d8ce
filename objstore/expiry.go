package objstore

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/clock"
)

// clockTrial is how long a catalog is open before uploads expire, unless the expiry is
// shorter. A machine that starts with a wrong clock has that long to set it.
const clockTrial = time.Hour

// expiryClock gives the time, and remembers enough of the clock's steps to tell which uploads
// are surely as old as the expiry. A catalog has one, so closing a bucket forgets no step.
type expiryClock struct {
	mu   sync.Mutex           // guards the rest
	read func() clock.Reading // nil for the machine's clock
	last clock.Reading
	// These are the uptimes of the first reading, and of the first since the last step.
	opened, steady time.Duration
	// earliest is Booted by the setting that was furthest behind, of those within an expiry.
	earliest time.Time
}

// now returns the wall clock's time.
func (c *expiryClock) now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.observe().Wall
}

func (c *expiryClock) observe() clock.Reading {
	read := c.read
	if read == nil {
		read = clock.Now
	}
	r := read()
	if c.last.Boot == "" {
		c.opened, c.steady, c.earliest = r.Uptime(), r.Uptime(), r.Booted
	} else if r.StepSince(c.last) != 0 {
		if c.steady = r.Uptime(); r.Booted.Before(c.earliest) {
			c.earliest = r.Booted
		}
	}
	c.last = r
	return r
}

// past returns the time, in Unix nanoseconds, up to which a record is surely as old as
// expiry: by every setting that the clock has had for that long.
func (c *expiryClock) past(expiry time.Duration) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.observe()
	if r.Uptime()-c.opened < min(clockTrial, expiry) {
		return math.MinInt64
	}
	if r.Uptime()-c.steady >= expiry {
		c.earliest = r.Booted
	}
	return c.earliest.Add(r.Uptime() - expiry).UnixNano()
}

// future returns the time beyond which a record is as old as expiry too, because it was
// stamped before the clock went back, and that was at least so long ago.
func (c *expiryClock) future(expiry time.Duration) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.observe()
	if r.Uptime()-c.steady < expiry {
		return math.MaxInt64
	}
	return r.Wall.Add(clock.Tolerance).UnixNano()
}

// uploadTimes bounds when a bucket's uploads were last active, in Unix nanoseconds. That is
// enough to tell when a closed bucket has to be opened to drop some.
type uploadTimes struct {
	Oldest int64 `json:"oldest,string"`
	Newest int64 `json:"newest,string"`
}

func (x *index) uploadTimes() (times uploadTimes) {
	first := true
	x.uploads.Scan(func(upload *record) bool {
		active := upload.modified
		for _, part := range x.partsOf(upload) {
			active = max(active, part.modified)
		}
		if first {
			times, first = uploadTimes{active, active}, false
		}
		times = uploadTimes{min(times.Oldest, active), max(times.Newest, active)}
		return true
	})
	return times
}

// mayHaveExpired reports whether a closed bucket may have an upload that expireUploads would drop.
func (c *Catalog) mayHaveExpired(s summary) bool {
	expiry := c.options.UploadExpiry
	return s.Uploads > 0 && (s.UploadTimes.Oldest <= c.clock.past(expiry) || s.UploadTimes.Newest > c.clock.future(expiry))
}

// expireUploads drops, in one batch, uploads that have had no new part after limit,
// leaving aside parts that a wrong clock put in the future long ago.
// What does not fit is left for the next call.
func (b *bucket) expireUploads(ctx context.Context, limit int64) error {
	expired := func(x *index, upload *record) bool {
		future := b.catalog.clock.future(b.catalog.options.UploadExpiry)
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
