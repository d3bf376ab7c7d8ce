package compaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// Rewriting starts once the files pass the ratio by quietSlackBytes, or by
	// busySlackBytes while clients write. From limitSlackBytes on, clients wait for it.
	quietSlackBytes = 256 << 10
	busySlackBytes  = 16 << 20
	limitSlackBytes = 32 << 20
	// pollTime is how often that limit is looked at during a rewrite or a rest.
	pollTime = 20 * time.Millisecond

	// maxReserveWait bounds a write's wait for compaction to make room.
	maxReserveWait = 20 * time.Second
	failurePause   = 5 * time.Second
	// skipTime is how long a file that cannot be read is left alone.
	skipTime = 10 * time.Minute
)

// Contents says what is live in a set, and follows it when it moves. A record that
// is dead once must stay dead. The calls never overlap.
type Contents interface {
	// Review brings what Dead and Live know up to date, if that is due. If thorough
	// is set it does so whatever it costs.
	Review(ctx context.Context, thorough bool) error
	// Seal finishes the files that are being appended to. Every batch of a
	// finished file must already be known to Dead and Live.
	Seal()
	// Dead returns the StoredBytes of a file's dead runs, and whether those are all.
	Dead(*fileset.File) (bytes int64, empty bool)
	// Live returns the live runs of a batch, or parts of them, in order.
	Live(fileset.Stored) []datafile.Placed
	// Damaged reports a live record that is damaged, and that will stay so.
	Damaged(fileset.Stored, datafile.Run)
	// Moved says that the live runs of the old files are durable in a new one; some
	// may have died since Live. Once it returns, no new read may go to the old files.
	Moved(old []*fileset.File, moves []Move)
}

// Compactor keeps one set within its pool's ratio. It is safe for concurrent use,
// and has no goroutine while there is nothing to do.
type Compactor struct {
	gate
	pool     *Pool
	set      *fileset.Set
	contents Contents
	logger   *slog.Logger

	alive      context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	lastWrite  atomic.Pointer[time.Time]

	// workLock is a lock that can be waited for with a context. It is held while contents is
	// called, and guards skipUntil.
	workLock  chan struct{}
	skipUntil map[*fileset.File]time.Time

	mu               sync.Mutex // guards the rest
	running, pending bool
	notBefore        time.Time
	err              error
}

// New returns a compactor that does nothing until it is called.
func (p *Pool) New(set *fileset.Set, contents Contents, logger *slog.Logger) *Compactor {
	c := &Compactor{pool: p, set: set, contents: contents, logger: logger, workLock: make(chan struct{}, 1), skipUntil: map[*fileset.File]time.Time{}}
	c.alive, c.stop = context.WithCancel(context.Background())
	c.lastWrite.Store(new(time.Now()))
	return c
}

// Wrote says that a batch has been committed, and that the Contents know of it.
func (c *Compactor) Wrote() {
	c.lastWrite.Store(new(time.Now()))
}

// SinceWrite returns the time since the last call of Wrote, or else since New.
func (c *Compactor) SinceWrite() time.Duration { return time.Since(*c.lastWrite.Load()) }

// Wake has the compactor look for work in the background. It is to be called about
// once a second, and when much has been written or has died.
func (c *Compactor) Wake() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending = true; !c.running && c.alive.Err() == nil && !time.Now().Before(c.notBefore) {
		c.running = true
		c.background.Go(c.run)
	}
}

func (c *Compactor) run() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.pending {
		c.pending = false
		c.mu.Unlock()
		var more bool
		err := c.Exclusively(c.alive, func() (err error) {
			more, err = c.step()
			return err
		})
		if !more || err != nil {
			c.setThrottled(false)
		}
		c.mu.Lock()
		if err != nil && c.err == nil && c.alive.Err() == nil && !errors.Is(err, store.ErrFenced) {
			c.logger.Warn("cannot compact just now", "error", err)
		}
		if c.err, c.pending = err, c.pending || more; err != nil {
			c.notBefore = time.Now().Add(failurePause)
			break
		}
	}
	c.running = false
}

// Exclusively calls f while no file is being replaced and no method of the Contents is being called.
func (c *Compactor) Exclusively(ctx context.Context, f func() error) error {
	select {
	case c.workLock <- struct{}{}:
		defer func() { <-c.workLock }()
	case <-ctx.Done():
	case <-c.alive.Done():
	}
	if err := cmp.Or(ctx.Err(), c.alive.Err()); err != nil {
		return err
	}
	return f()
}

// step does the most pressing piece of work, and reports whether there was one.
func (c *Compactor) step() (bool, error) {
	// What is known to be dead can go regardless, and may be what the review failed on.
	reviewErr := c.contents.Review(c.alive, false)
	if worked, err := c.work(); worked || err != nil {
		return worked, err
	}
	return false, reviewErr
}

func (c *Compactor) work() (bool, error) {
	maps.DeleteFunc(c.skipUntil, func(_ *fileset.File, until time.Time) bool { return time.Now().After(until) })
	s := c.survey()
	ready := func(f candidate) bool { return !f.Open && c.skipUntil[f.File].IsZero() }
	if empty := s.where(func(f candidate) bool { return !f.Open && f.liveBytes() == 0 }); len(empty) > 0 {
		return true, c.rewrite(c.alive, empty[:min(len(empty), maxVictims)], nil)
	}

	quiet, lowOnSpace := c.SinceWrite() >= c.pool.QuietTime, c.pool.lowOnSpace.Load()
	excess, over := c.pool.exceeds(s.storedBytes, s.liveBytes, quiet)
	var files []candidate
	if over {
		files = s.rank(s.where(func(f candidate) bool { return f.worthwhile() && (ready(f) || (f.Open && (quiet || lowOnSpace))) }))
	}
	if len(files) == 0 {
		files = s.where(func(f candidate) bool { return ready(f) && f.Flawed })
	}
	for _, reduced := range []bool{false, true} {
		small := s.where(func(f candidate) bool { return ready(f) && f.Reduced == reduced && f.Bytes < c.pool.FileBytes/8 })
		if len(files) == 0 && len(small) > maxSmallFiles {
			files = small
		}
	}
	victims := pickVictims(files, c.pool.FileBytes, c.pool.freeBytes.Load())
	if len(victims) == 0 || (len(victims) == 1 && !victims[0].worthwhile()) {
		return false, nil
	}
	var gain int64
	for _, victim := range victims {
		if gain += victim.garbageBytes; victim.Open {
			c.contents.Seal()
			return true, nil
		}
	}

	pressing := excess > limitSlackBytes
	c.setThrottled(pressing)
	start := time.Now()
	looked := start
	err := c.queueRewrite(c.alive, victims, func(share float64) {
		if !pressing && time.Since(looked) > pollTime { // a slow rewrite gives writers time to pass the limit
			pressing, looked = c.overLimit(), time.Now()
			c.setThrottled(pressing)
		}
		// Writers get a little less than is being reclaimed, so that the excess shrinks.
		c.addCredit(int64(0.9 * share * float64(gain)))
	})
	if !pressing && !quiet && !lowOnSpace { // leave clients half of the time
		c.rest(min(time.Since(start), time.Second))
	}
	return true, err
}

// rest sleeps, unless space passes its limit meanwhile.
func (c *Compactor) rest(duration time.Duration) {
	for ; duration > 0 && c.alive.Err() == nil && !c.overLimit(); duration -= pollTime {
		time.Sleep(min(duration, pollTime))
	}
}

func (c *Compactor) overLimit() bool {
	s := c.survey()
	return excess(s.storedBytes, s.liveBytes, c.pool.ratio) > limitSlackBytes
}

// queueRewrite rewrites the victims once fewer than maxRewrites are under way in the pool.
func (c *Compactor) queueRewrite(ctx context.Context, victims []candidate, progress func(share float64)) error {
	select {
	case c.pool.rewrites <- struct{}{}:
		defer func() { <-c.pool.rewrites }()
		return c.rewrite(ctx, victims, progress)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// skipUnreadable keeps a file from being chosen for skipTime, and returns err.
func (c *Compactor) skipUnreadable(f *fileset.File, err error) error {
	c.skipUntil[f] = time.Now().Add(skipTime)
	return err
}

// Reserve is Pool.Reserve, but first compacts the set if that can make the room.
func (c *Compactor) Reserve(n int64) error {
	return c.makeRoom(func() error { return c.pool.Reserve(n) })
}

// Claim is the same for Pool.Claim.
func (c *Compactor) Claim(n int64, deletion bool) error {
	if c.pool.Claim(n, deletion) == nil {
		return nil
	}
	return c.makeRoom(func() error { return c.pool.Claim(n, deletion) })
}

func (c *Compactor) makeRoom(take func() error) error {
	ctx, cancel := context.WithTimeout(c.alive, maxReserveWait)
	defer cancel()
	for more := true; ; {
		err := take()
		if err == nil || !more {
			return err
		}
		worked, stepErr := c.stepOnce(ctx) // the lack of room is what to report
		more = worked && stepErr == nil
	}
}

// stepOnce is step for a caller outside the background run.
func (c *Compactor) stepOnce(ctx context.Context) (worked bool, err error) {
	err = c.Exclusively(ctx, func() (err error) {
		worked, err = c.step()
		c.setThrottled(false)
		return err
	})
	return worked, err
}

// Compact rewrites every file that has garbage to speak of, whatever the ratio.
// Files that are written meanwhile are left. Unless it is nil, progress is told how
// many bytes of files have been dealt with.
func (c *Compactor) Compact(ctx context.Context, progress func(doneBytes, totalBytes int64)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.alive, cancel)()
	var done int64
	var reviewErr error
	// The second pass drops the deletions that have nothing left to hide.
	for pass := range 2 {
		var newest uint64
		err := c.Exclusively(ctx, func() error {
			c.contents.Seal()
			newest = c.survey().newest
			reviewErr = c.contents.Review(ctx, true)
			return nil
		})
		for more := true; more && err == nil; {
			err = c.Exclusively(ctx, func() error {
				s := c.survey()
				files := s.rank(s.where(func(f candidate) bool {
					return !f.Open && f.Number <= newest && f.worthwhile() && (pass == 0 || f.Bytes < c.pool.FileBytes/8 || f.liveBytes() == 0)
				}))
				if more = len(files) > 0; !more {
					return nil
				}
				c.pool.Refresh()
				victims := pickVictims(files, c.pool.FileBytes, c.pool.freeBytes.Load())
				if len(victims) == 0 {
					return fmt.Errorf("%w: no room to rewrite even one file", store.ErrNoSpace)
				}
				if progress != nil {
					progress(done, done+totalBytes(files))
				}
				done += totalBytes(victims)
				return c.queueRewrite(ctx, victims, func(float64) {})
			})
		}
		if err != nil {
			return err
		}
	}
	err := c.set.Save()
	if s, ok := c.pool.store.(interface{ DropSpares() }); ok {
		s.DropSpares()
	}
	return cmp.Or(err, reviewErr)
}

func totalBytes(files []candidate) (total int64) {
	for _, f := range files {
		total += f.Bytes
	}
	return total
}

// Close stops the work under way, and waits for it.
func (c *Compactor) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.background.Wait()
	c.workLock <- struct{}{}
	<-c.workLock
	c.setThrottled(false)
}
