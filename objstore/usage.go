package objstore

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// usageTime is how long the sizes of other servers' buckets are trusted.
	usageTime = 5 * time.Second
	// maxParallelReads bounds the manifests that are read for them at once.
	maxParallelReads = 8
)

// usage keeps a running total for each owner, so that asking for one costs the same however
// many buckets there are. Commits keep it up to date, and a refresh adds what the manifests say.
type usage struct {
	refreshing chan struct{} // has an element during a refresh

	mu        sync.Mutex // guards the rest; no other lock is taken under it
	refreshed time.Time
	// complete says that no refresh is needed again, because the store has no other servers and
	// every bucket has been counted.
	complete bool
	buckets  map[string]bucketUsage
	totals   map[string]int64 // by owner
	// changed is nil but during a refresh. It then has the buckets that have been set since the
	// refresh began, for which it may have read an older figure.
	changed map[string]bool
}

type bucketUsage struct {
	owner     string
	liveBytes int64
}

// set records the exact figure of one of this server's buckets. That of a deleted one is zero.
func (u *usage) set(name string, now bucketUsage) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.replace(name, now); u.changed != nil {
		u.changed[name] = true
	}
}

// replace keeps nothing for a bucket or an owner with no bytes. The caller holds mu.
func (u *usage) replace(name string, now bucketUsage) {
	old := u.buckets[name]
	if u.totals[old.owner] -= old.liveBytes; u.totals[old.owner] == 0 {
		delete(u.totals, old.owner)
	}
	if delete(u.buckets, name); now.liveBytes > 0 {
		u.buckets[name] = now
		u.totals[now.owner] += now.liveBytes
	}
}

func (u *usage) total(owner string) (liveBytes int64, fresh bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.totals[owner], u.complete || time.Since(u.refreshed) < usageTime
}

// LiveBytesOf returns the content of all versions and unfinished uploads in one user's
// buckets. It is exact for this server's, and opens only those that a crash left open. The
// others count as of their manifests, which are read once in five seconds at most.
func (c *Catalog) LiveBytesOf(ctx context.Context, owner string) (int64, error) {
	if total, fresh := c.usage.total(owner); fresh {
		return total, nil
	}
	select {
	case c.usage.refreshing <- struct{}{}:
		defer func() { <-c.usage.refreshing }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	if _, fresh := c.usage.total(owner); !fresh {
		if err := c.refreshUsage(ctx); err != nil {
			return 0, err
		}
	}
	total, _ := c.usage.total(owner)
	return total, nil
}

func (c *Catalog) refreshUsage(ctx context.Context) error {
	u := &c.usage
	u.mu.Lock()
	u.changed = map[string]bool{}
	u.mu.Unlock()
	read, err := c.readUsage(ctx)

	u.mu.Lock()
	defer u.mu.Unlock()
	defer func() { u.changed = nil }()
	if err != nil {
		return err
	}
	for name := range u.buckets {
		if _, exists := read[name]; !exists {
			read[name] = &bucketUsage{}
		}
	}
	u.complete = !c.shared.Node.Shared()
	for name, now := range read {
		if now == nil {
			u.complete = false
		} else if !u.changed[name] {
			u.replace(name, *now)
		}
	}
	u.refreshed = time.Now()
	return nil
}

// readUsage returns the figure of each bucket, which is nil if its manifest cannot be read
// just now. It asks the store only about those that the catalog has no exact figure for.
func (c *Catalog) readUsage(ctx context.Context) (map[string]*bucketUsage, error) {
	names, err := c.buckets.Names()
	if err != nil {
		return nil, err
	}
	read := make(map[string]*bucketUsage, len(names))
	c.buckets.Owned(func(s *entryState) bool {
		if b := s.Resource.bucket; s.Open {
			read[s.Name] = &bucketUsage{b.info.Load().Owner, b.index.Load().liveBytes}
		} else if s.Summary.clean && s.Err == nil {
			read[s.Name] = &bucketUsage{s.Summary.info.Owner, s.Summary.liveBytes}
		}
		return false
	})
	rest := slices.DeleteFunc(names, func(name string) bool { return read[name] != nil })
	found := make([]*bucketUsage, len(rest))
	var group errgroup.Group
	group.SetLimit(maxParallelReads)
	for i, name := range rest {
		group.Go(func() error {
			s, err := c.status(ctx, name, func(s summary) bool { return s.clean })
			if !s.Created.IsZero() || errors.Is(err, ErrNoSuchBucket) {
				found[i] = &bucketUsage{s.Owner, s.LiveBytes}
			}
			return ctx.Err()
		})
	}
	err = group.Wait()
	for i, name := range rest {
		read[name] = found[i]
	}
	return read, err
}
