package volume

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/snapshot"
)

// DefaultSnapshotsKept is Schedule.Keep unless that is set.
const DefaultSnapshotsKept = 24

// scheduleRetryPause is how long a schedule rests after a failure.
const scheduleRetryPause = time.Minute

// Schedule has a snapshot named auto-TIME taken regularly. Only those count towards
// Keep, and the oldest go first. One that has a client stays until that has gone.
type Schedule struct {
	// Every is 0 for no schedule, which also deletes nothing.
	Every time.Duration `json:"every_nanoseconds,omitempty"`
	Keep  int           `json:"keep,omitempty"`
}

// scheduled returns the scheduled snapshots in the order in which they were taken, which
// their times do not tell if the clock was ever wrong.
func scheduled(m disk.Meta) []snapshot.Snapshot {
	taken := slices.DeleteFunc(slices.Clone(m.Snapshots), func(s snapshot.Snapshot) bool { return s.Kind != snapshot.Scheduled })
	slices.SortStableFunc(taken, func(a, b snapshot.Snapshot) int { return cmp.Compare(a.Seq, b.Seq) })
	return taken
}

// scheduleTimer says when a volume's schedule acts next. It holds uptimes, and lasts while the
// volume is closed, so that a step of the clock neither holds a snapshot up nor adds one that
// would push another out.
type scheduleTimer struct {
	every      time.Duration
	epoch      string    // the volume's
	last       time.Time // of the newest scheduled snapshot that it knows of
	due, retry time.Duration
}

// wait sets the timer to the end of the present period. Periods are counted from a fixed
// instant, so that the times do not drift.
func (t *scheduleTimer) wait(now clock.Reading) {
	t.due = now.Uptime() + now.Wall.Truncate(t.every).Add(t.every).Sub(now.Wall)
}

// timer returns a volume's timer, which is zero if it has no schedule. It starts a new one if the
// schedule or the volume has changed, or if another server has taken a scheduled snapshot.
func (c *Catalog) timer(name string, m disk.Meta) scheduleTimer {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.Schedule.Every == 0 || !m.Exists() {
		delete(c.timers, name)
		return scheduleTimer{}
	}
	var last snapshot.Snapshot
	if taken := scheduled(m); len(taken) > 0 {
		last = taken[len(taken)-1]
	}
	t, now := c.timers[name], c.disks.Now()
	if t.every == m.Schedule.Every && t.epoch == m.Epoch && !last.Time.After(t.last) {
		return t
	}
	t = scheduleTimer{every: m.Schedule.Every, epoch: m.Epoch, last: last.Time, due: now.Uptime(), retry: now.Uptime()}
	if last.Time.Truncate(t.every).Equal(now.Wall.Truncate(t.every)) {
		t.wait(now)
	} else if last.Time.After(now.Wall) {
		c.shared.Logger.Warn("the last scheduled snapshot is in the future: this clock is wrong, or the one that named it was",
			"volume", name, "snapshot", last.Name)
	}
	c.timers[name] = t
	return t
}

// setTimer replaces a volume's timer, or drops it if t is zero.
func (c *Catalog) setTimer(name string, t scheduleTimer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timers[name] = t; t.every == 0 {
		delete(c.timers, name)
	}
}

// nextSnapshot returns the uptime at which a volume's schedule next has to take or delete a
// snapshot, or never.
func (c *Catalog) nextSnapshot(name string, m disk.Meta) time.Duration {
	switch t := c.timer(name, m); {
	case t.every == 0:
	case len(scheduled(m)) > m.Schedule.Keep:
		return t.retry
	case !m.OverQuota:
		return max(t.due, t.retry)
	}
	return never
}

// keepSchedule takes the snapshot that is due, and deletes those that are not kept.
func (o *openVolume) keepSchedule() {
	c := o.catalog
	if c.disks.Now().Uptime() < c.nextSnapshot(o.name, o.head().Meta()) {
		return
	}
	_ = c.maintain(o.name, func(e *entry) (err error) { // a closing catalog takes none
		m, now := o.head().Meta(), c.disks.Now()
		t := c.timer(o.name, m)
		if e.State().Resource != o || t.every == 0 {
			return nil
		}
		if now.Uptime() >= t.due && !m.OverQuota {
			var made Snapshot
			if made, err = o.createSnapshot(snapshot.Snapshot{Name: scheduledName(m, now.Wall), Kind: snapshot.Scheduled}); err == nil {
				t.last = slices.MaxFunc([]time.Time{t.last, made.Time}, time.Time.Compare)
				t.wait(now)
			}
		}
		taken := scheduled(o.head().Meta())
		for _, s := range taken[:max(len(taken)-m.Schedule.Keep, 0)] {
			if deleteErr := o.deleteSnapshot(s.Name); !errors.Is(deleteErr, ErrAttached) {
				err = errors.Join(err, deleteErr)
			}
		}
		if err != nil {
			t.retry = now.Uptime() + scheduleRetryPause
			o.logger.Error("cannot keep to the snapshot schedule", "error", err)
		}
		c.setTimer(o.name, t)
		return nil
	})
}

// scheduledName adds a number to a name that is in use, as it is when the clock shows a time again.
func scheduledName(m disk.Meta, now time.Time) string {
	plain := "auto-" + now.Format("20060102T150405Z")
	name := plain
	for n := 2; m.Find(name) >= 0; n++ {
		name = fmt.Sprintf("%s-%d", plain, n)
	}
	return name
}
