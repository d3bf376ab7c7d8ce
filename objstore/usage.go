package objstore

import (
	"context"
	"sync/atomic"
	"time"
)

// usageTime is how long the sizes of the buckets that are not open here are trusted.
const usageTime = 5 * time.Second

// usage caches the sizes of the buckets that are not open here.
type usage struct {
	turn   chan struct{} // has an element while the store is asked
	latest atomic.Pointer[usageReading]
}

type usageReading struct {
	time    time.Time
	buckets map[string]bucketUsage
}

type bucketUsage struct {
	owner     string
	liveBytes int64
}

// LiveBytesOf returns the content of all versions and unfinished uploads in one user's
// buckets. It is exact for those that are open here. The others count as of their
// manifests, which are read once in usageTime at most.
func (c *Catalog) LiveBytesOf(ctx context.Context, owner string) (total int64, err error) {
	others, err := c.usageElsewhere(ctx)
	if err != nil {
		return 0, err
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for name, u := range others.buckets {
		if u.owner == owner && c.slots[name].open() == nil {
			total += u.liveBytes
		}
	}
	for _, s := range c.slots {
		if b := s.open(); b != nil && b.info.Load().Owner == owner {
			total += b.index.Load().liveBytes
		}
	}
	return total, nil
}

// open returns the bucket if it is being served. The slot may be nil.
func (s *slot) open() *Bucket {
	if s != nil {
		if b := s.bucket.Load(); b != nil && b.ended() == nil {
			return b
		}
	}
	return nil
}

func (c *Catalog) usageElsewhere(ctx context.Context) (*usageReading, error) {
	if last := c.usage.latest.Load(); time.Since(last.time) < usageTime {
		return last, nil
	}
	select {
	case c.usage.turn <- struct{}{}:
		defer func() { <-c.usage.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	last := c.usage.latest.Load()
	if time.Since(last.time) < usageTime {
		return last, nil
	}
	all, err := c.Statuses(ctx)
	if err != nil {
		return nil, err
	}
	next := &usageReading{time.Now(), map[string]bucketUsage{}}
	for _, s := range all {
		if s.Created.IsZero() { // its manifest cannot be read just now
			next.buckets[s.Name] = last.buckets[s.Name]
		} else if !s.Here {
			next.buckets[s.Name] = bucketUsage{s.Owner, s.LiveBytes}
		}
	}
	c.usage.latest.Store(next)
	return next, nil
}
