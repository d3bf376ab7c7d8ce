package disk

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/rewind"
	"github.com/varve-storage/varve/snapshot"
)

// stamper gives out the sequence numbers of a disk and their times, both in one order.
// The times are volume time while history is kept, which steps of the clock do not upset.
// Otherwise they are the wall clock's, as nothing then depends on them.
type stamper struct {
	read    func() clock.Reading
	history atomic.Bool // says that history is kept; changes under index.mu

	mu       sync.Mutex      // guards the rest
	seq      uint64          // the last number given out
	last     time.Time       // the last volume time given out
	timeline rewind.Timeline // may be ahead of the one in the manifest
}

// next gives out n sequence numbers, and returns the last of them and the time.
func (s *stamper) next(n uint64) (seq uint64, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seq += n
	return s.seq, s.tick()
}

// now returns the time, and the timeline up to then.
func (s *stamper) now() (time.Time, rewind.Timeline) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.tick()
	return now, s.timeline
}

// tick reads the clock. The caller holds s.mu.
func (s *stamper) tick() time.Time {
	r := s.read()
	if !s.history.Load() {
		s.last, s.timeline = time.Time{}, nil
		return r.Wall
	}
	s.timeline, s.last = s.timeline.Stamp(r, s.last)
	return s.last
}

// close has the timeline record how long the disk was open.
func (s *stamper) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.tick()
	s.timeline = s.timeline.Close(now)
}

// Now returns the time that a commit would get. It works on a closed disk too.
func (d *Disk) Now() time.Time {
	now, _ := d.stamper.now()
	return now
}

// resumeClock has volume time go on from the last commit of a disk that is being opened.
func (d *Disk) resumeClock(stored []fileset.Stored) {
	if !d.index.keepsHistory() {
		return
	}
	batches := make([]datafile.Summary, len(stored))
	for i, s := range stored {
		batches[i] = s.Summary
	}
	commits, c, r := rewind.CommitsOf(d.Meta().Lineage, batches), &d.stamper, d.shared.Now()
	c.last = slices.MaxFunc(commits, func(a, b rewind.Commit) int { return a.Time.Compare(b.Time) }).Time
	if step, sameBoot := d.Meta().Timeline.Step(r); step != 0 {
		d.logger.Warn("the clock has been stepped since the volume was last open", "by", step.Round(time.Millisecond))
	} else if ahead := d.Meta().Timeline.Wall(c.last).Sub(r.Wall); ahead > clock.Tolerance && !sameBoot {
		d.logger.Warn("the volume's last commit is in the future: this clock is wrong, or the one that stamped it was", "by", ahead.Round(time.Millisecond))
	}
	if c.timeline = d.Meta().Timeline; len(c.timeline) == 0 {
		c.timeline = commits.Adopt(r, c.last)
	}
	c.tick()
}

// timelineFor returns the part of the timeline that a history needs.
func (d *Disk) timelineFor(h snapshot.History) rewind.Timeline {
	if h.Window == 0 {
		return nil
	}
	_, timeline := d.stamper.now()
	return timeline.From(h.Since)
}

// SaveTimeline brings the manifest's timeline up to date. If that fails, the next call tries again.
func (d *Disk) SaveTimeline() {
	if m := d.Meta(); !slices.Equal(m.Timeline, d.timelineFor(m.History)) {
		d.trySaving("the timeline", func(*Meta) {}) // every edit stores it
	}
}

// closeTimeline is SaveTimeline for a disk that is being closed. If the history may have
// something to expire, it also records how long the disk was open.
func (d *Disk) closeTimeline() {
	d.index.mu.Lock()
	if d.index.keepsHistory() && (d.index.census.due || !d.index.census.superseded.IsZero()) {
		d.stamper.close()
	}
	d.index.mu.Unlock()
	d.SaveTimeline()
}
