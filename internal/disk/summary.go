package disk

import (
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/snapshot"
)

// recordEvery returns how often a closed volume is opened while its history has something to
// expire. Time counts towards the window only as far as the timeline records that the machine was
// running, so a reboot keeps the history for up to that much longer.
func recordEvery(h snapshot.History) time.Duration { return min(h.Window/16, time.Hour) }

// Summary is what a closed volume's manifest says beyond its Meta.
type Summary struct {
	Usage Usage `json:"usage,omitzero"`
	// CensusDue says that records may have died unnoticed.
	CensusDue bool `json:"census_due,omitempty"`
	// Superseded is when the oldest state of the history stopped being the latest, if it has.
	Superseded time.Time `json:"superseded,omitzero"`
}

// Summary returns what is to be saved of a disk that has been closed.
func (d *Disk) Summary() Summary {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	s := &d.index.census
	return Summary{d.usage(), s.due || d.mayHaveLentMore(), s.superseded}
}

// NextCensus returns how long it is until a closed volume is to be opened for a census, if ever.
func (s Summary) NextCensus(m Meta, r clock.Reading) (wait time.Duration, needed bool) {
	timeline, now := m.Timeline.Stamp(r, s.Superseded)
	wait, needed = untilExpiry(m.History, s.Superseded, timeline, now)
	if _, sameBoot := m.Timeline.Step(r); s.CensusDue || !sameBoot {
		return 0, needed || s.CensusDue
	}
	return min(wait, m.Timeline[len(m.Timeline)-1].Closed.Add(recordEvery(m.History)).Sub(now)), needed
}

// Busy reports whether closing the disk would lose something or put work off: it has changes that
// the store has not taken, damage to report, or a census to take, now or soon.
func (d *Disk) Busy(soon time.Duration) bool {
	about := d.Describe()
	if d.cache.Err() != nil || len(about.Damaged) > 0 || !about.LastCheck.OK() {
		return true
	}
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	s := &d.index.census
	recordsSoon := about.History.Window > 0 && !s.superseded.IsZero() && recordEvery(about.History) < soon
	return s.due || s.worthwhile || d.mayHaveLentMore() || d.expiresWithin(soon) || recordsSoon
}
