package writecache

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/varve-storage/varve/internal/blocks"
)

const (
	// SlabBytes is the unit in which a cache borrows memory.
	SlabBytes  = slabBlocks * blocks.Size
	slabBlocks = 64
	// slabTimeout bounds a write's wait for other volumes to free memory.
	slabTimeout = 30 * time.Second
	// pressurePoll is how often a cache is frozen while writers wait for memory.
	pressurePoll = 2 * time.Millisecond
	// idleTime is how long the free slabs are kept once no cache is dirty.
	idleTime = 20 * time.Second
	// maxGenerationBytes bounds a generation, however large the pool is.
	maxGenerationBytes = 32 << 20
)

type slab [slabBlocks][blocks.Size]byte

// Pool is the memory that the caches of all volumes share. It has a cache drained when its
// changes grow old, or when others wait for memory. It does that from timers, and none of them
// repeats while no cache is dirty. It is safe for concurrent use.
type Pool struct {
	// These may be changed before the first cache is made.
	GenerationBlocks int           // at which a generation is frozen
	MaxAge           time.Duration // at which a generation is frozen, full or not
	MaxLogBlocks     int           // above which a commit skips the log
	LogFileBytes     int64         // at which a log is full

	limitBytes int64
	budget     *semaphore.Weighted // counts slabs, and serves its waiters in order
	usedBytes  atomic.Int64

	// mu guards the rest. It comes after a cache's mu.
	mu      sync.Mutex
	free    []*slab
	dirty   map[*Cache]struct{} // the caches that hold changes
	waiters int
	waiting context.Context // what the waiters wait under
	giveUp  context.CancelCauseFunc
	closed  bool
	// aging and relieving say that a call of freezeOld or of freezeLargest is to come.
	aging, relieving bool
	idle             *time.Timer // calls dropFree
}

// NewPool returns a pool of limitBytes, whose generations and logs suit data files that are full at fileBytes.
func NewPool(limitBytes, fileBytes int64) *Pool {
	p := &Pool{
		// A volume has one active generation and maxFrozen others, so a quarter
		// each leaves room for other volumes.
		GenerationBlocks: int(min(limitBytes/4, maxGenerationBytes, fileBytes) / blocks.Size),
		MaxAge:           5 * time.Second,
		MaxLogBlocks:     (512 << 10) / blocks.Size,
		LogFileBytes:     min(16<<20, fileBytes/2),

		limitBytes: limitBytes, budget: semaphore.NewWeighted(limitBytes / SlabBytes), dirty: map[*Cache]struct{}{},
	}
	p.waiting, p.giveUp = context.WithCancelCause(context.Background())
	p.idle = time.AfterFunc(idleTime, p.dropFree)
	p.idle.Stop() // until there are free slabs
	return p
}

// LimitBytes returns the most memory that the caches may hold.
func (p *Pool) LimitBytes() int64 { return p.limitBytes }

// UsedBytes returns the memory that the caches hold.
func (p *Pool) UsedBytes() int64 { return p.usedBytes.Load() }

// Close fails the writers that are waiting for memory, and has the pool keep no free slabs.
// The caches can still be drained, and are to be closed.
func (p *Pool) Close() {
	p.failWaiters(ErrClosed)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed, p.free = true, nil
	p.idle.Stop()
}

func slabsFor(blocks int) int { return (blocks + slabBlocks - 1) / slabBlocks }

// scarce reports whether the last sixteenth is being used.
func (p *Pool) scarce() bool { return p.usedBytes.Load() >= p.limitBytes-p.limitBytes/16 }

// tryTake appends n slabs to slabs, if they are to be had at once.
func (p *Pool) tryTake(slabs []*slab, n int) ([]*slab, bool) {
	if !p.budget.TryAcquire(int64(n)) {
		return slabs, false
	}
	return p.hand(slabs, n), true
}

// take waits for n slabs.
func (p *Pool) take(n int) ([]*slab, error) {
	p.mu.Lock()
	if p.waiters++; !p.relieving {
		p.relieving = true
		time.AfterFunc(0, p.freezeLargest)
	}
	ctx, cancel := context.WithTimeout(p.waiting, slabTimeout)
	p.mu.Unlock()
	defer cancel()
	err := p.budget.Acquire(ctx, int64(n))
	p.mu.Lock()
	p.waiters--
	p.mu.Unlock()
	if err != nil {
		return nil, fmt.Errorf("the write cache is full and is not draining: %w", context.Cause(ctx))
	}
	return p.hand(nil, n), nil
}

// hand appends n slabs that the budget has allowed.
func (p *Pool) hand(slabs []*slab, n int) []*slab {
	p.usedBytes.Add(int64(n) * SlabBytes)
	p.mu.Lock()
	kept := max(len(p.free)-n, 0)
	slabs, n = append(slabs, p.free[kept:]...), n-len(p.free[kept:])
	p.free = slices.Delete(p.free, kept, len(p.free))
	p.mu.Unlock()
	for range n {
		slabs = append(slabs, new(slab))
	}
	return slabs
}

// give takes slabs back.
func (p *Pool) give(slabs []*slab) {
	if len(slabs) == 0 {
		return
	}
	p.mu.Lock()
	if !p.closed {
		p.free = append(p.free, slabs...)
		p.noteIdle()
	}
	p.mu.Unlock()
	p.usedBytes.Add(-int64(len(slabs)) * SlabBytes)
	p.budget.Release(int64(len(slabs)))
}

// failWaiters gives err to the writers that are waiting now.
func (p *Pool) failWaiters(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.giveUp(err)
	p.waiting, p.giveUp = context.WithCancelCause(context.Background())
}
