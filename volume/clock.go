package volume

import (
	"errors"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// volumeClock gives out the times of a disk's commits. The disk's mu guards it.
type volumeClock struct {
	timeline snapshot.Timeline // may be ahead of the one in the manifest
	last     time.Time         // the last volume time given out
}

// now returns the time for a commit: volume time while history is kept, and otherwise
// the wall clock's, as nothing then depends on it. The caller holds mu.
func (d *disk) now() time.Time {
	r, c := d.shared.now(), &d.clock
	if !d.keepsHistory() {
		*c = volumeClock{}
		return r.Wall
	}
	c.timeline, c.last = c.timeline.Stamp(r, c.last)
	return c.last
}

// resumeClock has volume time go on from the last commit of a disk that is being opened.
func (d *disk) resumeClock(stored []fileset.Stored) {
	if !d.keepsHistory() {
		return
	}
	batches := make([]datafile.Summary, len(stored))
	for i, s := range stored {
		batches[i] = s.Summary
	}
	commits, c, r := d.meta.Commits(batches), &d.clock, d.shared.now()
	c.last = slices.MaxFunc(commits, func(a, b snapshot.Commit) int { return a.Time.Compare(b.Time) }).Time
	if step, sameBoot := d.meta.Timeline.Step(r); step != 0 {
		d.logger.Warn("the clock has been stepped since the volume was last open", "by", step.Round(time.Millisecond))
	} else if ahead := d.meta.Timeline.Wall(c.last).Sub(r.Wall); ahead > clock.Tolerance && !sameBoot {
		d.logger.Warn("the volume's last commit is in the future: this clock is wrong, or the one that stamped it was", "by", ahead.Round(time.Millisecond))
	}
	if c.timeline = d.meta.Timeline; len(c.timeline) == 0 {
		c.timeline = commits.Adopt(r, c.last)
	}
	d.now()
}

// timelineFor returns the part of the timeline that a history needs.
func (d *disk) timelineFor(h snapshot.History) snapshot.Timeline {
	if h.Window == 0 {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.now()
	return d.clock.timeline.From(h.Since)
}

// saveTimeline brings the manifest's timeline up to date. If that fails, the next call tries again.
func (d *disk) saveTimeline() {
	m := d.currentMeta()
	if slices.Equal(m.Timeline, d.timelineFor(m.History)) {
		return
	}
	if err := d.editMeta(func(*meta) error { return nil }); err != nil && !errors.Is(err, ErrFenced) {
		d.logger.Debug("cannot save the timeline yet", "error", err)
	}
}

// closeTimeline is saveTimeline for a disk that is being closed. If the history may have
// something to expire, it also records how long the disk was open.
func (d *disk) closeTimeline() {
	d.mu.Lock()
	if d.keepsHistory() && (d.census.due || !d.census.superseded.IsZero()) {
		now := d.now()
		d.clock.timeline = d.clock.timeline.Close(now)
	}
	d.mu.Unlock()
	d.saveTimeline()
}

// historyStart returns the wall clock time that an open disk's history reaches back to.
// The caller holds mu.
func (d *disk) historyStart() time.Time {
	if d.meta.History.Window == 0 {
		return time.Time{}
	}
	now := d.now()
	return d.clock.timeline.Wall(d.clock.timeline.WindowStart(d.meta.History, now))
}

// historyStart estimates the same for a volume that is not open.
func (m meta) historyStart() time.Time {
	if m.History.Window == 0 {
		return time.Time{}
	}
	return slices.MaxFunc([]time.Time{m.Timeline.Wall(m.History.Since), clock.Now().Wall.Add(-m.History.Window)}, time.Time.Compare)
}

// watchClock returns a chore that reports steps of the clock, and has the volumes record them.
func (c *Catalog) watchClock() func() {
	last := c.shared.now()
	return func() {
		r := c.shared.now()
		if step := r.StepSince(last); step != 0 {
			c.shared.logger.Warn("the clock has been stepped; history and schedules go by the time that has really passed",
				"by", step.Round(time.Millisecond), "from", r.Wall.Add(-step), "to", r.Wall)
		}
		last = r
		for _, d := range c.disks() {
			d.saveTimeline()
		}
	}
}
