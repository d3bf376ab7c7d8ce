package compaction

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Writers spend credit, which compaction adds as it frees space. maxCreditBytes bounds it, and
	// is enough to keep them going during the syncs between two rewrites.
	maxCreditBytes = 16 << 20
	// With no credit left, each write waits for loanWait and then borrows, up to maxLoanBytes in all.
	// Many short waits serve a client better than one long one.
	loanWait     = 10 * time.Millisecond
	maxLoanBytes = 8 << 20
	// maxGateWait bounds how long compaction holds up one write.
	maxGateWait = time.Second
)

// gate holds writers to the pace of compaction while space is over its limit.
type gate struct {
	throttled atomic.Bool
	credit    atomic.Int64 // bytes that may pass while writers are throttled

	mu     sync.Mutex    // guards opened
	opened chan struct{} // closed when waiters may pass; nil if there are none
}

func (g *gate) setThrottled(throttled bool) {
	if g.throttled.Swap(throttled) != throttled {
		g.credit.Store(0)
		g.addCredit(maxCreditBytes / 2)
	}
}

func (g *gate) addCredit(bytes int64) {
	if credit := g.credit.Add(bytes); credit > maxCreditBytes {
		g.credit.Add(maxCreditBytes - credit)
	} else if credit <= 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.opened != nil {
		close(g.opened)
		g.opened = nil
	}
}

// TryAdmit reports whether n bytes of new data may be written now, and counts them if so.
func (g *gate) TryAdmit(n int64) bool { return g.pass(n, 0) }

func (g *gate) pass(n, loanBytes int64) bool {
	if !g.throttled.Load() {
		return true
	}
	if g.credit.Load() <= -loanBytes {
		return false
	}
	g.credit.Add(-n)
	return true
}

// Admit waits, for a second at most, until n bytes may be written.
func (g *gate) Admit(n int64) {
	if g.TryAdmit(n) {
		return
	}
	for loan, timeout := time.After(loanWait), time.After(maxGateWait); ; {
		g.mu.Lock()
		if g.opened == nil {
			g.opened = make(chan struct{})
		}
		opened := g.opened
		g.mu.Unlock()
		if g.TryAdmit(n) {
			return
		}
		select {
		case <-opened:
		case <-loan:
			if g.pass(n, maxLoanBytes) {
				return
			}
		case <-timeout:
			return
		}
	}
}
