package volume

import "time"

// pressurePoll is how often caches are freed while writers wait for memory.
const pressurePoll = 2 * time.Millisecond

// flush freezes generations that have grown old, and frees memory for writers
// that wait for it, until the catalog closes.
func (c *Catalog) flush() {
	ticker := time.NewTicker(c.shared.maxCacheAge / 5)
	defer ticker.Stop()
	for {
		var again <-chan time.Time
		if c.shared.slabs.waiters.Load() > 0 {
			c.freezeLargest()
			again = time.After(pressurePoll)
		}
		select {
		case <-c.stop:
			return
		case <-c.shared.slabs.pressure:
		case <-again:
		case <-ticker.C:
			c.freezeOld()
		}
	}
}

func (c *Catalog) freezeOld() {
	for _, d := range c.disks() {
		d.mu.Lock()
		if len(d.frozen) == 0 && time.Since(d.active.since) >= c.shared.maxCacheAge {
			d.freeze()
		}
		d.mu.Unlock()
	}
}

// freezeLargest drains the disk that holds most memory and is not draining yet.
func (c *Catalog) freezeLargest() {
	var largest *disk
	most := 0
	for _, d := range c.disks() {
		d.mu.Lock()
		if g := d.active; g.empty() {
			c.shared.slabs.give(g.slabs)
			g.slabs = nil
		} else if len(d.frozen) == 0 && len(g.slabs) > most {
			largest, most = d, len(g.slabs)
		}
		d.mu.Unlock()
	}
	if largest != nil {
		largest.mu.Lock()
		defer largest.mu.Unlock()
		largest.freeze()
	}
}
