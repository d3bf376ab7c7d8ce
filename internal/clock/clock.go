// Package clock tells passing time from a step of the wall clock.
//
// A reading has the wall clock's time, and the time at which that clock says that the
// machine started. The second changes only when the clock is set. The difference of the
// two, the uptime, measures time whatever is done to the clock, and on Linux it does so
// across restarts of the process.
package clock

import (
	"sync"
	"time"
)

// Tolerance is the largest step that goes unnoticed, and so counts as passing time.
const Tolerance = 100 * time.Millisecond

// lastMonotonicYear is the last in which every time.Time has a monotonic reading.
const lastMonotonicYear = 2156

// Reading is the clock at one moment. Its times are in UTC.
type Reading struct {
	Wall, Booted time.Time
	// Boot names this start of this machine. Only uptimes of one Boot can be compared.
	Boot string
}

// Uptime returns how long the machine has been running.
func (r Reading) Uptime() time.Duration { return r.Wall.Sub(r.Booted) }

// StepSince returns by how much the clock has been set forward since an earlier reading
// of the same boot. It is 0 for a step within Tolerance.
func (r Reading) StepSince(earlier Reading) time.Duration {
	if step := r.Booted.Sub(earlier.Booted); step.Abs() > Tolerance {
		return step
	}
	return 0
}

var system struct {
	mu      sync.Mutex // guards the rest
	last    time.Time  // with its monotonic reading
	reading Reading
}

// Now reads the machine's clock. It makes a system call only after a step or a suspension.
func Now() Reading {
	s := &system
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	drift := now.Round(0).Sub(s.last.Round(0)) - now.Sub(s.last)
	if s.last.IsZero() || drift.Abs() > Tolerance || max(now.Year(), s.last.Year()) > lastMonotonicYear {
		var booted time.Time
		now, booted = measure()
		if booted.Sub(s.reading.Booted).Abs() > Tolerance {
			s.reading.Boot, s.reading.Booted = bootID(), booted
		}
	}
	s.last, s.reading.Wall = now, now.UTC().Round(0)
	return s.reading
}

// measure reads the wall clock and the uptime together. It tries again if the thread was
// interrupted between the two.
func measure() (now, booted time.Time) {
	const tries, interrupted = 10, time.Millisecond
	for range tries {
		before := uptime()
		now = time.Now()
		if booted = now.UTC().Round(0).Add(-before); uptime()-before < interrupted {
			break
		}
	}
	return now, booted
}
