package writecache

import "github.com/varve-storage/varve/internal/blocks"

// Overlay is a cache's changes at one instant, to be laid over what its backing stores. It
// is valid only during the call of WithOverlay that gave it. While it is, what the backing has
// for the blocks that the cache has not changed keeps its content.
type Overlay struct{ c *Cache }

// WithOverlay calls f with the cache locked. So f must not wait for I/O.
func (c *Cache) WithOverlay(f func(Overlay)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(Overlay{c})
}

// State is what a cache has done to a block.
type State int

// The states.
const (
	Unchanged State = iota
	Written
	Trimmed
)

// Closed reports whether the cache refuses requests. It may then have dropped changes.
func (o Overlay) Closed() bool { return o.c.closed }

// Empty reports whether every block is unchanged.
func (o Overlay) Empty() bool { return o.c.clean() }

// State returns the state of a block.
func (o Overlay) State(block uint64) State { return o.Read(block, nil, 0) }

// Read returns the state of a block. Unless that is Unchanged, it fills the part of p that
// is in the block. P lies at off, or is nil.
func (o Overlay) Read(block uint64, p []byte, off int64) State {
	page, changed := o.c.lookup(block)
	if !changed {
		return Unchanged
	}
	var part []byte
	var within int64
	if p != nil {
		part, within = blocks.Overlap(p, off, block)
	}
	if page == nil {
		clear(part)
		return Trimmed
	}
	copy(part, page[within:])
	return Written
}

// Hole tells how far a hole that begins at first can go. It ends at written at the latest,
// which is the next block that the cache has data for, or else limit. Before that, a block
// that the backing stores ends it only from trimmedTo on.
func (o Overlay) Hole(first, limit uint64) (trimmedTo, written uint64) {
	end := first + 1
	for _, g := range o.c.generations(nil) {
		if to, ok := g.trims.Covering(first); ok {
			end = max(end, to)
		}
		if limit-first < uint64(len(g.blocks)) {
			for block := first + 1; block < limit; block++ {
				if _, ok := g.slots[block]; ok && o.State(block) == Written {
					limit = block
				}
			}
			continue
		}
		for _, block := range g.blocks {
			if first < block && block < limit && o.State(block) == Written {
				limit = block
			}
		}
	}
	return end, limit
}

// Live returns how many blocks hold data. The backing stores storedBlocks in all, and stored
// tells how many of those are in a range.
func (o Overlay) Live(storedBlocks uint64, stored func(first, count uint64) uint64) uint64 {
	live := storedBlocks
	var trimmed blocks.Set
	generations := o.c.generations(nil)
	for _, g := range generations {
		for _, r := range g.trims {
			trimmed.Add(r)
		}
	}
	for _, r := range trimmed {
		live -= stored(r.First, r.End-r.First)
	}
	for _, g := range generations {
		for block, slot := range g.slots {
			if page, _ := o.c.lookup(block); page == nil || &page[0] != &g.page(slot)[0] {
				continue // a later generation changed it
			}
			if _, hidden := trimmed.Covering(block); hidden || stored(block, 1) == 0 {
				live++
			}
		}
	}
	return live
}
