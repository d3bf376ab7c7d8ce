package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// These are the ticks between two cleanups, and the cleanups between two looks at the pins.
const cleanupTicks, pinRounds = 5, 6

// keepCleaning does the slow background work until ctx ends.
func (c *Catalog) keepCleaning(ctx context.Context) {
	ticker := time.NewTicker(cleanupTicks * c.shared.Tick)
	defer ticker.Stop()
	saveUsages := c.saveUsages()
	for round := 0; ; {
		pins := true
		select {
		case <-ctx.Done():
			return
		case <-c.checkPins:
		case <-ticker.C:
			pins, round = round%pinRounds == 0, round+1
		}
		c.cleanUp(pins)
		saveUsages()
	}
}

// lookAtPins has the next cleanup come at once, and look for clones that have gone.
func (c *Catalog) lookAtPins() {
	select {
	case c.checkPins <- struct{}{}:
	default:
	}
}

// cleanUp closes the snapshots that nobody uses, and lets go of removed files. If pins is set,
// it also looks for clones whose bases are lost, and frees what deleted clones have kept.
func (c *Catalog) cleanUp(pins bool) {
	for _, o := range c.volumes.Resources() {
		c.closeIdleSnapshots(o.name)
		o.eachDisk((*disk.Disk).FollowBases)
	}
	if !pins {
		return
	}
	c.reportLostBases()
	for _, s := range c.volumes.Owned(func(s *state) bool { return s.Err == nil && mayBeUnpinned(metaIn(s)) }) {
		if m := metaIn(&s); len(m.Branches) > 0 && len(c.unpinned(m)) == 0 {
			continue
		}
		if err := c.maintain(s.Name, c.releasePins); unlessGone(err) != nil {
			c.shared.Logger.Warn("cannot free what a deleted clone kept", "volume", s.Name, "error", err)
		}
	}
}

// reportLostBases opens the closed clones of a volume that is missing or damaged. Their own files
// do not show that they cannot be served, so they would otherwise be listed as sound.
func (c *Catalog) reportLostBases() {
	lost := map[string]bool{} // by name, of the bases that have been looked at
	for _, s := range c.volumes.Owned(func(s *state) bool {
		return !s.Verified && s.Err == nil && s.Summary.Path(snapshot.Open).Base != nil
	}) {
		name := s.Summary.Path(snapshot.Open).Base.Volume
		if _, known := lost[name]; !known {
			base, err := c.volumes.Describe(name)
			lost[name] = errors.Is(err, fileset.ErrAbsent) || catalog.Lasting(base.Err)
		}
		if lost[name] {
			if info, _ := c.Info(s.Name); errors.Is(info.Err, ErrDamaged) { // which the catalog remembers
				c.lookAtPins() // for the clones of this one
			}
		}
	}
}

func mayBeUnpinned(m disk.Meta) bool { return len(m.Pins) > 0 || len(m.Branches) == 0 }

// releasePins lets go of what deleted clones saw, and of a deleted volume's directory with the
// last of them. With the entry locked, no clone of it is half made.
func (c *Catalog) releasePins(e *entry) error {
	o, err := openDirectory(e)
	if errors.Is(err, fileset.ErrAbsent) {
		return nil
	} else if err != nil {
		return err
	}
	d := o.head()
	if released := c.unpinned(d.Meta()); len(released) > 0 {
		if err := d.RemovePins(released); err != nil {
			return err
		}
		defer c.lookAtPins() // its own base may be free then
	}
	if len(d.Meta().Branches) == 0 && !d.Receiving() {
		return c.erase(e)
	}
	return nil
}

// unpinned returns the pins whose clones do not exist, and will not after a crash either.
func (c *Catalog) unpinned(m disk.Meta) []snapshot.Pin {
	return slices.DeleteFunc(slices.Clone(m.Pins), func(pin snapshot.Pin) bool {
		uses := func(b snapshot.Branch) bool { return b.Base != nil && b.Base.Pin == pin.ID }
		if known, err := c.volumes.Describe(pin.Volume); err == nil && slices.ContainsFunc(metaIn(&known).Branches, uses) {
			return true
		}
		clone, final, err := c.volumes.Peek(pin.Volume)
		if errors.Is(err, fileset.ErrAbsent) {
			names, err := c.volumes.View(pin.Volume).List()
			return err != nil || len(names) > 0
		}
		return err != nil || !final || slices.ContainsFunc(clone.Branches, uses)
	})
}

// watchClock returns a task that reports steps of the clock.
func (c *Catalog) watchClock() func() {
	last := c.disks.Now()
	return func() {
		r := c.disks.Now()
		if step := r.StepSince(last); step != 0 {
			c.shared.Logger.Warn("the clock has been stepped; history and schedules go by the time that has really passed",
				"by", step.Round(time.Millisecond), "from", r.Wall.Add(-step), "to", r.Wall)
		}
		last = r
	}
}
