// Package rewind finds the commit that a volume was at, at a time that a user names.
//
// It promises that a step of the wall clock neither expires history early nor silently picks
// the wrong commit. Where a time could mean several commits, it is refused with their exact times.
package rewind

import (
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/snapshot"
)

// maxPeriods bounds a Timeline. Beyond it, the oldest periods are merged into one, which is
// Unsure unless only reboots parted them.
const maxPeriods = 64

// Timeline relates the times of a volume's commits to the wall clock.
//
// While a volume keeps history, its commits are stamped with volume time. That starts
// as the wall clock's, but never goes back, and advances with the machine's uptime
// when the clock is stepped. A step, a reboot and a move to another machine each
// start a period. A Timeline is in order, and is never changed in place.
type Timeline []period

// period is a stretch of volume time during which the wall clock was not set.
type period struct {
	Start time.Time `json:"start"`
	// Offset is the wall clock's time less the volume's.
	Offset time.Duration `json:"offset_nanoseconds,omitempty"`
	// Boot is as in clock.Reading, and Booted is the volume time of that boot.
	Boot   string    `json:"boot,omitempty"`
	Booted time.Time `json:"booted,omitzero"`
	// Closed is when the volume was last closed during the period, if that was recorded.
	Closed time.Time `json:"closed,omitzero"`
	// Gap is the time from the previous boot's last commit or close to Start. No uptime covers
	// it, so its length is only as reliable as the wall clock.
	Gap time.Duration `json:"gap_nanoseconds,omitempty"`
	// Unsure says that the clock may have been stepped within the period.
	Unsure bool `json:"unsure,omitempty"`
}

// Stamp returns the volume time of a reading, which is not before last, the latest time
// in use. It also returns the timeline, with any step or new boot that the reading shows.
func (t Timeline) Stamp(r clock.Reading, last time.Time) (Timeline, time.Time) {
	var current period
	if len(t) > 0 {
		current = t[len(t)-1]
	}
	last = later(last, later(current.Start, current.Closed))
	now := r.Wall.Add(-current.Offset)
	next := period{Start: current.Booted.Add(r.Uptime()), Boot: r.Boot, Booted: current.Booted}
	switch offset := r.Wall.Sub(next.Start); {
	case current.Boot != r.Boot || last.Sub(next.Start) > time.Second: // a virtual machine's uptime can be rolled back
		next.Start = later(now, last)
		if next.Offset, next.Booted = r.Wall.Sub(next.Start), next.Start.Add(-r.Uptime()); len(t) > 0 {
			next.Gap = next.Start.Sub(last)
		}
	case (offset - current.Offset).Abs() <= clock.Tolerance:
		return t, later(now, last)
	default:
		// A clock that is back at an earlier setting is taken to have been wrong in between.
		for i := t.firstOfBoot(len(t) - 1); i < len(t); i++ {
			if (offset - t[i].Offset).Abs() <= clock.Tolerance {
				return t[:i+1], later(r.Wall.Add(-t[i].Offset), last)
			}
		}
		next.Start, next.Offset = later(next.Start, last), offset
	}
	if t = append(slices.Clip(t), next); len(t) > maxPeriods {
		stepped := (t[1].Offset-t[0].Offset).Abs() > clock.Tolerance || t.sameBoot(1, 2)
		t[0].Unsure = t[0].Unsure || stepped
		t = slices.Delete(t, 1, 2)
	}
	return t, next.Start
}

// Close returns the timeline with a record that the volume was open until a volume time.
// That much then counts towards the history's window, even if the machine is rebooted.
func (t Timeline) Close(at time.Time) Timeline {
	t = slices.Clone(t)
	t[len(t)-1].Closed = at
	return t
}

// Step returns by how much the clock has been set forward since the last period began, which
// can be told only during the same boot.
func (t Timeline) Step(r clock.Reading) (step time.Duration, sameBoot bool) {
	if len(t) == 0 || t[len(t)-1].Boot != r.Boot {
		return 0, false
	}
	current := t[len(t)-1]
	return r.StepSince(clock.Reading{Booted: current.Booted.Add(current.Offset)}), true
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (t Timeline) sameBoot(i, j int) bool {
	return j < len(t) && t[i].Boot == t[j].Boot && t[i].Booted.Equal(t[j].Booted)
}

func (t Timeline) firstOfBoot(i int) int {
	for i > 0 && t.sameBoot(i-1, i) {
		i--
	}
	return i
}

func (t Timeline) lastOfBoot(i int) int {
	for t.sameBoot(i, i+1) {
		i++
	}
	return i
}

// end returns the last time of a period, leaving out the gap after it.
func (t Timeline) end(i int, now time.Time) time.Time {
	if i+1 == len(t) {
		return now
	}
	return t[i+1].Start.Add(-t[i+1].Gap)
}

// find returns the period that a volume time is in, or else the first.
func (t Timeline) find(at time.Time) (i int) {
	for i+1 < len(t) && !t[i+1].Start.After(at) {
		i++
	}
	return i
}

// From leaves out the periods that ended before a volume time.
func (t Timeline) From(at time.Time) Timeline { return t[t.find(at):] }

// Wall returns what the wall clock showed at a volume time.
func (t Timeline) Wall(at time.Time) time.Time {
	if len(t) == 0 {
		return at
	}
	return at.Add(t[t.find(at)].Offset)
}

// WindowStart returns the volume time that a history reaches back to. Gaps do not
// count towards the window, so a machine that starts with a wrong clock expires nothing.
func (t Timeline) WindowStart(h snapshot.History, now time.Time) time.Time {
	left := h.Window
	for i, s := range slices.Backward(t) {
		end := t.end(i, now)
		if end.Sub(s.Start) >= left {
			return later(end.Add(-left), h.Since)
		}
		left -= end.Sub(s.Start)
	}
	return h.Since
}

// Elapsed returns the volume time between then and now that counts towards a history's window.
func (t Timeline) Elapsed(then, now time.Time) (total time.Duration) {
	for i, s := range t {
		total += max(t.end(i, now).Sub(later(s.Start, then)), 0)
	}
	return total
}

// seenFrom returns the timeline as it would be if the present clock were that far behind.
func (t Timeline) seenFrom(skew time.Duration) Timeline {
	t = slices.Clone(t)
	t[len(t)-1].Offset -= skew
	return t
}

// volumeTimes returns the volume times that a wall clock time may stand for. After a step
// there can be several, as nothing tells which setting of the clock was the right one.
func (t Timeline) volumeTimes(wall, now time.Time) (times []time.Time) {
	within := func(at, from, to time.Time) bool { return !at.Before(from) && !at.After(to) }
	var inGaps, inPauses []time.Time
	inBoot := false
	for first := 0; first < len(t); first = t.lastOfBoot(first) + 1 {
		// The clock may have been right as it was last set.
		last := t.lastOfBoot(first)
		at, end := wall.Add(-t[last].Offset), t.end(last, now)
		if within(at, t[first].Start, end) {
			times, inBoot = append(times, at), true
		} else if at.After(end) && last+1 < len(t) && wall.Add(-t[t.lastOfBoot(last+1)].Offset).Before(t[last+1].Start) {
			inGaps = append(inGaps, end)
		}
		// It may also have been right before, unless it was then behind the boot before.
		behind := func(i int) bool {
			return first > 0 && t[first].Start.Add(t[i].Offset).Before(t.end(first-1, now).Add(t[first-1].Offset))
		}
		for i, highest := first, t[first].Offset; i < last; i++ {
			at, step := wall.Add(-t[i].Offset), t[i+1].Start
			highest = max(highest, t[i].Offset)
			if behind(i) && !behind(last) {
				continue
			}
			// The machine may have been paused at a time that the clock skipped, unless an earlier
			// or the last setting puts that time elsewhere.
			skipped := wall.Add(-highest).After(step) && wall.Add(-min(t[i+1].Offset, t[last].Offset)).Before(step)
			if skipped {
				inPauses = append(inPauses, step)
			}
			if within(at, t[i].Start, step) || (skipped && !at.After(end)) {
				times = append(times, at)
			}
		}
	}
	if !inBoot { // a gap before a clock that was far ahead covers the boots after it
		times = append(times, inGaps...)
	}
	if len(times) == 0 {
		return nil
	}
	return append(times, inPauses...)
}
