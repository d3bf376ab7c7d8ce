// Package scrub checks volumes and buckets in the background, each once in an interval,
// and all together at one rate.
//
// A scrub never keeps a removed file open, and never holds up its set's owner. Its position
// is kept in the set's manifest, so it goes on after a restart or on another server. A set
// that is closed is opened when its time comes. Where the rate cannot meet the interval, Status and the log say so.
package scrub

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/clock"
)

// The defaults of Config.
const (
	DefaultInterval = 7 * 24 * time.Hour
	DefaultRate     = 16 << 20
)

// stepsPerSecond keeps each burst of reading short, however low the rate is.
const stepsPerSecond = 8

// Config says how often and how fast to scrub. Every field is required.
type Config struct {
	// Interval is the time from the start of a set's pass to the start of its next.
	// Nothing is scrubbed unless it is positive.
	Interval time.Duration
	// Rate is in bytes a second.
	Rate int64
	// Tick is how often an idle scrubber looks for work.
	Tick   time.Duration
	Logger *slog.Logger
}

// Scrubber shares one rate among the sets that are due. It is safe for concurrent use.
type Scrubber struct {
	config Config

	mu   sync.Mutex // guards jobs and their schedules. It is never held across I/O.
	jobs map[*Job]struct{}
}

// New returns a scrubber that reads nothing until Run is called.
func New(config Config) *Scrubber { return &Scrubber{config: config, jobs: map[*Job]struct{}{}} }

// Run scrubs until ctx ends.
func (s *Scrubber) Run(ctx context.Context) {
	if s.config.Interval <= 0 {
		return
	}
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { s.watch(ctx) })

	// Half of the bytes go to the set that has waited longest, so that each is reached. The
	// other half go to whichever of the rest has waited longest for its size, so that small
	// sets are not held up by huge ones. Neither choice needs anything that a restart loses.
	var lead int64 // of the first half over the second
	next := time.Now().Add(s.config.Tick / stepsPerSecond)
	for clock.Sleep(ctx, time.Until(next)) == nil {
		now := time.Now()
		oldest, quickest := s.choose(now)
		if oldest == nil {
			next, lead = now.Add(clock.PollPause(now, s.config.Tick)), 0
			continue
		}
		j, sign := oldest, int64(1)
		if lead > 0 {
			j, sign = quickest, -1
		}
		bytes := j.step(ctx)
		lead += sign * bytes
		// A step that began late is made up for, but a pause earns no burst.
		if earliest := now.Add(-time.Second / stepsPerSecond); next.Before(earliest) {
			next = earliest
		}
		next = next.Add(time.Duration(float64(bytes) / float64(s.config.Rate) * float64(time.Second)))
	}
}

// choose returns two of the jobs that are due, or the only one twice, or nil if none is.
func (s *Scrubber) choose(now time.Time) (oldest, quickest *Job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for j := range s.jobs {
		if !now.Before(j.due) && (oldest == nil || cmp.Or(j.last.Compare(oldest.last), cmp.Compare(j.Name, oldest.Name)) < 0) {
			oldest = j
		}
	}
	if oldest == nil {
		return nil, nil
	}
	var best float64
	for j := range s.jobs {
		if now.Before(j.due) || j == oldest {
			continue
		}
		if j.remainingBytes < 0 {
			j.remainingBytes = j.set.UnscrubbedBytes()
		}
		if score := now.Sub(j.began).Seconds() / float64(j.remainingBytes+1); quickest == nil || score > best {
			quickest, best = j, score
		}
	}
	return oldest, cmp.Or(quickest, oldest)
}
