package volume

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// Ticks between two rounds of tidying, and rounds between two looks at the
	// pins and at the volumes of other servers.
	tidyTicks  = 5
	roamRounds = 6
	// orphanLooks is how long a volume goes without a server before any takes it, so
	// that it is compacted: 10 minutes.
	orphanLooks = 20
)

// everyTick calls f until the catalog closes.
func (c *Catalog) everyTick(f func()) {
	c.background.Go(func() {
		ticker := time.NewTicker(c.shared.tick)
		defer ticker.Stop()
		for {
			select {
			case <-c.stop:
				return
			case <-ticker.C:
				f()
			}
		}
	})
}

// watch keeps compaction going, and drops the clients of volumes that another server has taken.
func (c *Catalog) watch() {
	for _, name := range c.entryNames(func(e *entry) bool { return len(e.handles) > 0 }) {
		c.dropIfLost(name)
	}
	c.shared.Compaction.Refresh()
	for _, d := range c.disks() {
		d.Wake()
	}
}

func (c *Catalog) entryNames(wanted func(*entry) bool) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.entries)), func(name string) bool { return !wanted(c.entries[name]) })
}

func (c *Catalog) loaded(name string) *disk.Disk {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[name]; e != nil {
		return e.disk
	}
	return nil
}

// dropIfLost reports whether a volume is still loaded.
func (c *Catalog) dropIfLost(name string) bool {
	d := c.loaded(name)
	if d == nil || !errors.Is(d.CheckOwner(), store.ErrFenced) {
		return d != nil
	}
	_ = c.with(name, func(e *entry) error { // a closing catalog drops it too
		if e.disk == d {
			c.lose(e)
		}
		return nil
	})
	return false
}

// tidy does the slow chores, until the catalog closes.
func (c *Catalog) tidy() {
	ticker := time.NewTicker(tidyTicks * c.shared.tick)
	defer ticker.Stop()
	orphans, saveUsages := map[string]int{}, c.saveUsages()
	for round := 0; ; {
		pins := true
		select {
		case <-c.stop:
			return
		case <-c.wake:
		case <-ticker.C:
			if pins, round = round%roamRounds == 0, round+1; pins && c.node.Shared() {
				orphans = c.adopt(orphans)
			}
		}
		c.tidyOnce(pins)
		saveUsages()
	}
}

func (c *Catalog) tidyOnce(pins bool) {
	for _, name := range c.entryNames(func(e *entry) bool { return e.disk != nil }) {
		if !c.dropIfLost(name) {
			continue
		}
		var open []*disk.Disk
		err := c.with(name, func(e *entry) error {
			if e.disk == nil {
				return nil
			}
			c.closeIdleViews(e)
			if open = append(slices.Collect(maps.Values(e.views)), e.disk); pins {
				return c.releasePins(e)
			}
			return nil
		})
		if err != nil && !errors.Is(err, ErrClosed) {
			c.shared.Logger.Warn("cannot free what a deleted clone kept", "volume", name, "error", err)
		}
		for _, d := range open {
			d.FollowBases()
		}
	}
}

// adopt counts the looks at which each volume has had no server, and takes those
// that have waited long enough.
func (c *Catalog) adopt(before map[string]int) map[string]int {
	looks := map[string]int{}
	names, _ := c.directories() // the next look will do
	for _, name := range names {
		if c.loaded(name) != nil {
			continue
		}
		if h, err := c.node.Holder(volumePath(name)); err == nil && !h.Alive {
			if looks[name] = before[name] + 1; looks[name] == orphanLooks {
				_, _ = c.openDisk(name) // the entry keeps the error
			}
		}
	}
	return looks
}
