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

// scheduleTimer says when an open disk's schedule acts next. It holds uptimes, so that a
// step of the clock neither holds a snapshot up nor adds one that would push another out.
type scheduleTimer struct {
	every      time.Duration
	due, retry time.Duration
}

// wait sets the timer to the end of the present period. Periods are counted from a fixed
// instant, so that the times do not drift.
func (t *scheduleTimer) wait(now clock.Reading) {
	t.due = now.Uptime() + now.Wall.Truncate(t.every).Add(t.every).Sub(now.Wall)
}

// keepSchedules returns a chore that takes the snapshots that are due, and deletes those
// that are not kept.
func (c *Catalog) keepSchedules() func() {
	var timers map[*disk.Disk]scheduleTimer
	return func() {
		before := timers
		timers = map[*disk.Disk]scheduleTimer{}
		for _, d := range c.disks() {
			if m := d.Meta(); m.Schedule.Every > 0 && m.Exists() {
				timers[d] = c.keepSchedule(d, m, before[d])
			}
		}
	}
}

func (c *Catalog) keepSchedule(d *disk.Disk, m disk.Meta, t scheduleTimer) scheduleTimer {
	taken, now := scheduled(m), c.shared.Now()
	if t.every != m.Schedule.Every {
		t = scheduleTimer{every: m.Schedule.Every, due: now.Uptime(), retry: now.Uptime()}
		var last snapshot.Snapshot
		if len(taken) > 0 {
			last = taken[len(taken)-1]
		}
		if last.Time.Truncate(t.every).Equal(now.Wall.Truncate(t.every)) {
			t.wait(now)
		} else if last.Time.After(now.Wall) {
			c.loggerOf(d).Warn("the last scheduled snapshot is in the future: this clock is wrong, or the one that named it was", "snapshot", last.Name)
		}
	}
	if now.Uptime() < t.retry {
		return t
	}
	var err error
	if now.Uptime() >= t.due && !m.OverQuota {
		if _, err = c.createSnapshot(d.Name()+"@"+scheduledName(m, now.Wall), snapshot.Snapshot{Kind: snapshot.Scheduled}); err == nil {
			t.wait(now)
		}
		taken = scheduled(d.Meta())
	}
	for _, s := range taken[:max(len(taken)-m.Schedule.Keep, 0)] {
		if deleteErr := c.DeleteSnapshot(d.Name() + "@" + s.Name); !errors.Is(deleteErr, ErrAttached) {
			err = errors.Join(err, deleteErr)
		}
	}
	if err != nil && !errors.Is(err, ErrClosed) && !errors.Is(err, ErrExists) {
		t.retry = now.Uptime() + scheduleRetryPause
		c.loggerOf(d).Error("cannot keep to the snapshot schedule", "error", err)
	}
	return t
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
