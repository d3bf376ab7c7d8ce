// Package compaction gives back the space of dead records, for volumes and buckets
// alike. It chooses files, copies what the caller calls live into a new file, and
// has the old ones removed once that is durable and the caller has moved to it.
//
// It promises that a crash at any point loses no live record, and that a damaged record still
// reads as damaged after it is copied. Batches keep their sequence numbers and are never split
// between files, so no snapshot has to be rewritten or waited for.
//
// Programs use it through the volume and objstore packages. It works on Varve's internal
// types, so another program cannot make a [Pool] or a [Compactor] itself.
package compaction

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// The space ratio is how many bytes may be stored for each live one.
const (
	DefaultRatio = 1.5
	MinRatio     = 1.1
	MaxRatio     = 100
)

const (
	maxFileBytes    = 64 << 20
	maxReserveBytes = 512 << 20
	// maxBudgetBytes is how much may be written before the store's free space is checked again.
	maxBudgetBytes = 256 << 20
	// maxRewrites bounds the rewrites that run at once.
	maxRewrites = 2
)

var errFull = fmt.Errorf("%w: the rest is kept for compaction", store.ErrNoSpace)

// Pool is what the compactors of one store share. It also keeps the reserve, a part of the
// store's space that is refused to new data so that there is always room to compact.
type Pool struct {
	// FileBytes is the size at which data files are to be sealed. It is small
	// enough that the reserve holds a file of twice this size.
	FileBytes int64
	// QuietTime without a write makes a compactor finish what it has put off.
	QuietTime time.Duration
	// Counters count what is rewritten.
	Counters fileset.Counters
	// ReclaimedBytes counts the space that has come back.
	ReclaimedBytes atomic.Int64

	store       store.Store
	ratio       float64
	cachedBytes func() int64
	rewrites    chan struct{} // has an element for each rewrite under way

	refreshMu     sync.Mutex   // is held while the store is asked
	budgetBytes   atomic.Int64 // bytes that may be written without asking
	freeBytes     atomic.Int64 // free bytes, the reserve included
	lowOnSpace    atomic.Bool  // writers are refused, or soon will be
	deletionBytes atomic.Int64 // the part of the reserve that deletions may use
	// These only rise. Their difference is the bytes that have been claimed and not yet written.
	claimed, released atomic.Int64
}

// NewPool returns a pool whose compactors keep to a ratio from MinRatio to MaxRatio.
func NewPool(s store.Store, ratio float64) *Pool {
	p := &Pool{
		FileBytes: maxFileBytes, QuietTime: 10 * time.Second,
		store: s, ratio: ratio, rewrites: make(chan struct{}, maxRewrites),
	}
	if usage, err := s.Usage(); err == nil && usage.TotalBytes > 0 {
		p.FileBytes = min(maxFileBytes, usage.TotalBytes/32)
	}
	p.Refresh()
	return p
}

// CountCached has the pool allow for bytes that have been accepted and are only in a cache.
func (p *Pool) CountCached(cachedBytes func() int64) {
	p.refreshMu.Lock()
	defer p.refreshMu.Unlock()
	p.cachedBytes = cachedBytes
}

// Refresh looks at the store's free space. It is to be called about once a second.
func (p *Pool) Refresh() {
	p.refreshMu.Lock()
	defer p.refreshMu.Unlock()
	p.refresh()
}

func (p *Pool) refresh() {
	// These come first, so that what is written meanwhile is not missed.
	released, cachedBytes := p.released.Load(), int64(0)
	if p.cachedBytes != nil {
		cachedBytes = p.cachedBytes()
	}
	usage, err := p.store.Usage()
	if err != nil || usage.TotalBytes == 0 { // the writes themselves will tell
		usage = store.Usage{TotalBytes: 1 << 50, FreeBytes: 1 << 50}
	}
	reserve := min(usage.TotalBytes/8, maxReserveBytes)
	room := usage.FreeBytes - cachedBytes - (p.claimed.Load() - released) - reserve
	p.deletionBytes.Store(reserve / 4)
	p.budgetBytes.Store(min(room, maxBudgetBytes))
	p.freeBytes.Store(usage.FreeBytes)
	p.lowOnSpace.Store(room < reserve)
}

// Full reports whether there was next to no room for new data at the last look.
func (p *Pool) Full() bool { return p.budgetBytes.Load() < 1<<20 }

// TryReserve reports whether the store is known to have room for n more bytes of
// new data, and counts them if so.
func (p *Pool) TryReserve(n int64) bool {
	if p.budgetBytes.Add(-n) >= 0 {
		return true
	}
	p.budgetBytes.Add(n)
	return false
}

// Reserve is like TryReserve, but asks the store again before it fails. Its error wraps store.ErrNoSpace.
func (p *Pool) Reserve(n int64) error {
	p.refreshMu.Lock()
	defer p.refreshMu.Unlock()
	if p.TryReserve(n) {
		return nil
	}
	if p.refresh(); p.TryReserve(n) {
		return nil
	}
	return errFull
}

// Claim is like Reserve, but the bytes stay counted until Release, however often the store is
// asked meanwhile. A deletion may use a quarter of the reserve.
func (p *Pool) Claim(n int64, deletion bool) error {
	var least int64
	if deletion {
		least = -p.deletionBytes.Load()
	}
	if p.claimed.Add(n); p.budgetBytes.Add(-n) >= least {
		return nil
	}
	p.refreshMu.Lock()
	defer p.refreshMu.Unlock()
	if p.budgetBytes.Load() < least {
		p.refresh()
	}
	if p.budgetBytes.Load() >= least {
		return nil
	}
	p.budgetBytes.Add(n)
	p.Release(n)
	return errFull
}

// Release says that claimed bytes have been written, or never will be.
func (p *Pool) Release(n int64) { p.released.Add(n) }
