package scrub

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/duration"
)

const (
	// watchTicks is how often the status is looked at for the log.
	watchTicks = 2
	// graceTicks keeps the pauses between passes from making a short interval seem missed.
	graceTicks = 5
	// remindPause is how often a warning is repeated.
	remindPause = time.Hour
)

// Status says whether the scrub keeps up with its interval. It is zero if nothing is scrubbed.
type Status struct {
	// Rate is the bound, and NeededRate the least that reads all that is stored once in the
	// interval. Both are in bytes a second.
	Rate, NeededRate int64
	// Overdue counts the subjects whose last whole pass began more than two intervals ago:
	// one in which the next was not due, and one in which to make it.
	Overdue int64
	// Warning is empty while the scrub keeps up. Otherwise it says why not, and what to do.
	Warning string
}

// Status does no I/O. The scrubber may be nil.
func (s *Scrubber) Status() Status {
	if s == nil || s.config.Interval <= 0 {
		return Status{}
	}
	status, interval := Status{Rate: s.config.Rate}, s.config.Interval
	var storedBytes int64
	var longest time.Duration
	var first string
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for j := range s.jobs {
		if j.set != nil {
			j.storedBytes = j.set.StoredBytes()
		}
		storedBytes += j.storedBytes
		waited := now.Sub(j.began)
		if (waited-graceTicks*s.config.Tick)/2 <= interval {
			continue
		}
		if status.Overdue++; waited > longest {
			first, longest = j.Name, waited
		}
	}
	status.NeededRate = int64(min(math.Ceil(float64(storedBytes)/interval.Seconds()), 1<<60))

	var problems []string
	if status.Overdue == 1 {
		problems = append(problems, "the scrub of "+first+" is overdue")
	} else if status.Overdue > 1 {
		problems = append(problems, fmt.Sprintf("the scrubs of %s and %d more are overdue", first, status.Overdue-1))
	}
	work := fmt.Sprintf("%s in %s at %s/s", bytesize.Format(storedBytes), duration.Format(interval), bytesize.Format(status.Rate))
	if status.NeededRate > status.Rate {
		problems = append(problems, fmt.Sprintf("the scrub cannot read %s: raise --scrub-rate to %s or more, or lengthen --scrub-interval", work, flagValue(status.NeededRate)))
	} else if status.Overdue > 0 {
		problems = append(problems, fmt.Sprintf("--scrub-rate %s would do, so the server was stopped, or the store is slow or fails: the log has any errors", flagValue(status.NeededRate)))
	}
	status.Warning = strings.Join(problems, "; ")
	return status
}

// flagValue rounds a rate up to one that is easy to type.
func flagValue(rate int64) string {
	if rate > 4<<20 {
		return fmt.Sprintf("%dM", (rate-1)>>20+1)
	}
	return fmt.Sprintf("%dK", max(rate-1, 0)>>10+1)
}

// watch logs when the scrub falls behind, when it stays behind and when it has caught up.
func (s *Scrubber) watch(ctx context.Context) {
	type problems struct{ tooSlow, overdue bool }
	var logged problems
	var loggedAt time.Time
	for pause := watchTicks * s.config.Tick; clock.Sleep(ctx, pause) == nil; {
		start := time.Now()
		status := s.Status()
		pause = clock.PollPause(start, watchTicks*s.config.Tick)
		now := problems{status.NeededRate > status.Rate, status.Overdue > 0}
		switch {
		case now == logged && (status.Warning == "" || time.Since(loggedAt) < remindPause):
			continue
		case status.Warning == "":
			s.config.Logger.Info("the scrub keeps up with its interval again")
		default:
			s.config.Logger.Warn(status.Warning, "needed_bytes_per_second", status.NeededRate)
		}
		logged, loggedAt = now, time.Now()
	}
}
