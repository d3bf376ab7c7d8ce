package rewind

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/snapshot"
)

// unsureChoices bounds the commits that are offered for a time in a period that is Unsure.
const unsureChoices = 6

// Commit is a state that the volume was in, and the volume time at which that began.
type Commit struct {
	Seq  uint64
	Time time.Time
}

// Commits are the states that a history keeps, oldest first. There is at least one.
type Commits []Commit

// CommitsOf returns the states that a lineage's history keeps. The first has the time History.Since.
func CommitsOf(l snapshot.Lineage, batches []datafile.Summary) Commits {
	all := Commits{{l.History.Seq, l.History.Since}}
	add := func(seq uint64, made time.Time) {
		i := sort.Search(len(l.Branches), func(i int) bool { return l.Branches[i].Last >= seq })
		if i < len(l.Branches) && l.Branches[i].First <= seq && !l.Branches[i].Grafted && seq > l.History.Seq {
			all = append(all, Commit{seq, made.UTC()})
		}
	}
	for _, b := range l.Branches {
		add(b.First, b.Time)
	}
	for _, b := range batches {
		add(b.Seq, b.Time())
	}
	slices.SortStableFunc(all, func(a, b Commit) int { return cmp.Compare(a.Seq, b.Seq) })
	return slices.CompactFunc(all, func(a, b Commit) bool { return a.Seq == b.Seq })
}

// At returns the position of the last commit at or before a volume time, or else 0.
func (c Commits) At(t time.Time) int {
	i := len(c) - 1
	for i > 0 && c[i].Time.After(t) {
		i--
	}
	return i
}

// After returns the position of the first commit after a state, or else that of the last.
func (c Commits) After(seq uint64) int {
	return sort.Search(len(c)-1, func(i int) bool { return c[i].Seq > seq })
}

// Adopt starts a timeline for commits that were stored without one. Such commits have the wall
// clock's time, or that of the commit before if the clock had gone back. So two that have the
// same time, or one in the future, show that the clock was wrong for some of them.
func (c Commits) Adopt(r clock.Reading, last time.Time) Timeline {
	t, _ := Timeline{{Start: c[0].Time}}.Stamp(r, last)
	unsure := last.Sub(r.Wall) > clock.Tolerance
	for i := 2; i < len(c); i++ {
		unsure = unsure || c[i].Time.Equal(c[i-1].Time)
	}
	if unsure {
		t[0].Unsure, t[1].Gap = true, t[1].Start.Sub(t[0].Start)
	}
	return t
}

// Moment is a point in a volume's history, as a user names it.
type Moment struct {
	// Time is by the wall clock. If it is zero, the moment is Age before the present.
	Time time.Time
	Age  time.Duration
	// ClockSkew is how far the server's clock is ahead of the user's, if that is known.
	ClockSkew time.Duration
}

// Find returns the last state at or before a moment, given the present volume time. It
// refuses a moment outside the window, and one that the clock's steps have made ambiguous.
// The exact time of a commit is never ambiguous, so every commit can be reached.
func (c Commits) Find(m Moment, h snapshot.History, t Timeline, now time.Time) (seq uint64, err error) {
	var times []time.Time
	usersTimeline := t.seenFrom(m.ClockSkew)
	wall, usersWall := m.Time, m.Time
	if m.Time.IsZero() {
		wall, usersWall = t.Wall(now).Add(-m.Age), usersTimeline.Wall(now).Add(-m.Age)
	}
	measured := m.Time.IsZero() && !now.Add(-m.Age).Before(t[t.firstOfBoot(len(t)-1)].Start)
	if measured {
		times = []time.Time{now.Add(-m.Age)}
	} else {
		times = append(t.volumeTimes(wall, now), usersTimeline.volumeTimes(usersWall, now)...)
	}

	start, sure := t.WindowStart(h, now), true
	exact := c.exactTimes(t)
	if i := slices.IndexFunc(exact, m.Time.Equal); i >= c.At(start) {
		return c[i].Seq, nil
	}
	var found []int
	for _, at := range times {
		switch {
		case at.Before(start), at.After(now):
		case measured, !t[t.find(at)].Unsure:
			found = append(found, c.At(at))
		default: // later commits may have been stamped by a clock that was ahead
			for i := c.At(wall); i < min(c.At(wall)+unsureChoices, len(c)); i++ {
				found = append(found, i)
			}
			sure = false
		}
	}
	slices.Sort(found)
	if found = slices.Compact(found); len(found) == 1 && sure {
		return c[found[0]].Seq, nil
	}

	const inMilliseconds = "2006-01-02T15:04:05.999Z07:00"
	asked := wall.UTC().Format(time.RFC3339Nano)
	if len(found) == 0 {
		return 0, fmt.Errorf("%s is outside its history window: choose a time from %s to %s",
			asked, t.Wall(start).Add(time.Millisecond).Format(inMilliseconds), t.Wall(now).Format(inMilliseconds))
	}
	var choices []string
	for _, i := range found {
		choices = append(choices, exact[i].Format(time.RFC3339Nano))
	}
	return 0, fmt.Errorf("the server's clock has been changed, or differs from yours, so it is not certain which commit was the last at %s: "+
		"give an age that is less than the server's uptime, or the exact time of a commit, such as %s", asked, strings.Join(choices, " or "))
}

// exactTimes returns what the clock showed at each commit. Where it showed one time for
// several, the earlier ones are set a nanosecond apart.
func (c Commits) exactTimes(t Timeline) []time.Time {
	times := make([]time.Time, len(c))
	for i, commit := range slices.Backward(c) {
		if times[i] = t.Wall(commit.Time); i+1 < len(c) && commit.Time.Equal(c[i+1].Time) {
			times[i] = times[i+1].Add(-1)
		}
	}
	return times
}
