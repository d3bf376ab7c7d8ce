package objstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// elsewhereTime is how long requests are sent to another server without asking again.
	elsewhereTime = 250 * time.Millisecond
	// brokenTime is the pause between attempts to open a damaged bucket, or to clear
	// away what is left of one.
	brokenTime = 5 * time.Second
)

// slot is what this server knows of one bucket name.
type slot struct {
	// turn has an element while the bucket is opened, created, deleted or closed. Only
	// then do bucket and failure change.
	turn    chan struct{}
	bucket  atomic.Pointer[Bucket]
	failure atomic.Pointer[failure]
	users   int // guarded by Catalog.mu
}

// failure is why a slot has no bucket.
type failure struct {
	err   error
	until time.Time // the store is not asked again before
	// remains says that a creation or a deletion failed, and may have left a directory.
	remains bool
}

func (c *Catalog) slot(name string) *slot {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.slots[name]
}

func (c *Catalog) allSlots() map[string]*slot {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return maps.Clone(c.slots)
}

// withSlot calls f in the name's turn, having dropped a bucket that has ended.
func (c *Catalog) withSlot(ctx context.Context, name string, f func(*slot) error) error {
	c.mu.Lock()
	s := c.slots[name]
	if s == nil {
		s = &slot{turn: make(chan struct{}, 1)}
		c.slots[name] = s
	}
	s.users++
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if s.users--; s.users == 0 && s.bucket.Load() == nil && s.failure.Load() == nil {
			delete(c.slots, name)
		}
	}()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.alive.Err() != nil {
		return errClosed
	}
	if b := s.bucket.Load(); b != nil && b.ended() != nil {
		_ = b.close() // it is another's now
		s.bucket.Store(nil)
	}
	return f(s)
}

// find returns a slot's bucket, which it opens if need be.
func (c *Catalog) find(name string, s *slot) (*Bucket, error) {
	if b := s.bucket.Load(); b != nil {
		return b, nil
	}
	if f := s.failure.Load(); f != nil && !f.remains && time.Now().Before(f.until) {
		return nil, f.err
	}
	// Asking for a name must not make a directory for it.
	if _, err := c.peek(name); errors.Is(err, fileset.ErrAbsent) {
		if f := s.failure.Load(); f != nil && f.remains {
			return c.load(name, s) // its tombstone may not be durable yet
		}
		s.failure.Store(nil)
		return nil, ErrNoSuchBucket
	} else if err != nil && !lasting(err) {
		return nil, explain(name, err)
	}
	return c.load(name, s)
}

func lasting(err error) bool {
	return errors.Is(err, datafile.ErrDamaged) || errors.Is(err, datafile.ErrUnsupported)
}

// load takes a directory and opens its bucket. If it has none it is cleared away.
func (c *Catalog) load(name string, s *slot) (*Bucket, error) {
	dir, err := c.acquire(name)
	var b *Bucket
	if err == nil {
		b, err = c.recover(name, dir)
	}
	if errors.Is(err, fileset.ErrAbsent) {
		if err := c.erase(name, s, dir); err != nil {
			return nil, err
		}
		return nil, ErrNoSuchBucket
	}
	if err == nil {
		s.failure.Store(nil)
		s.bucket.Store(b)
		return b, nil
	}
	f := &failure{err: err, until: time.Now().Add(elsewhereTime)}
	if _, elsewhere := errors.AsType[*ElsewhereError](err); !elsewhere {
		if f = (&failure{err: explain(name, err)}); lasting(err) {
			f.until = time.Now().Add(brokenTime)
		}
		if old := s.failure.Load(); old == nil || old.err.Error() != f.err.Error() {
			c.loggerFor(name).Error("cannot open the bucket", "error", err)
		}
	}
	s.failure.Store(f)
	return nil, f.err
}

func (c *Catalog) acquire(name string) (store.Dir, error) {
	dir, err := c.node.Acquire(bucketPath(name))
	if other, ok := errors.AsType[*cluster.ElsewhereError](err); ok {
		if other.Owner.S3 == "" {
			return nil, fmt.Errorf("%w: server %s has it, and has announced no S3 address", ErrUnavailable, other.Owner.ID)
		}
		return nil, &ElsewhereError{other.Owner.S3}
	} else if err != nil && !errors.Is(err, store.ErrNoSpace) {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return dir, err
}

func (c *Catalog) recover(name string, dir store.Dir) (*Bucket, error) {
	set, err := fileset.Open(dir, c.loggerFor(name))
	if err != nil {
		return nil, err
	}
	// Recovery writes, so a newer format is refused first.
	if _, _, err := parseDescription(name, set.Meta(), 0); err != nil {
		return nil, err
	}
	batches, err := set.Recover()
	if err != nil {
		return nil, err
	}
	return c.newBucket(name, dir, set, batches)
}

// erase removes a directory. If that fails, tidy looks at it again.
func (c *Catalog) erase(name string, s *slot, dir store.Dir) error {
	err := explain(name, fileset.Delete(dir))
	if s.failure.Store(nil); err != nil {
		s.failure.Store(&failure{err: err, until: time.Now().Add(brokenTime), remains: true})
	}
	return err
}

// tidy forgets where another server's bucket was, and clears away remains, which would
// keep other servers from using the name.
func (c *Catalog) tidy(name string, s *slot) {
	f := s.failure.Load()
	if f == nil || time.Now().Before(f.until) || len(s.turn) > 0 {
		return
	}
	if _, elsewhere := errors.AsType[*ElsewhereError](f.err); !elsewhere && !f.remains {
		return
	}
	c.background.Go(func() {
		_ = c.withSlot(c.alive, name, func(s *slot) error { // load has logged its error
			if s.failure.CompareAndSwap(f, nil) && f.remains {
				_, err := c.load(name, s)
				return err
			}
			return nil
		})
	})
}
