package volume

import (
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
)

// maxGenerationTrims bounds the ranges that a generation remembers.
const maxGenerationTrims = 4096

// generation is a disk's cached changes over a span of time: first its trims,
// then its blocks. The disk's lock guards it, but once it is frozen its content
// never changes and is read without the lock.
type generation struct {
	slabs  []*slab
	blocks []uint64         // the block that each used slot was for
	slots  map[uint64]int32 // the slot of each block's current content
	trims  rangeSet
	since  time.Time // of the first change
	seq    uint64    // set when frozen, as is time
	time   time.Time

	// Slots below logged have been handed to the log, which reads them without
	// the lock, so a write to such a block takes a new slot.
	logged        int
	logBytes      int64 // about what that took
	unloggedTrims rangeSet
	logFailed     bool // what was handed to the log may not be there
	readers       int  // log appends that are reading the slots
	drained       bool
}

func newGeneration() *generation { return &generation{slots: map[uint64]int32{}} }

func (g *generation) empty() bool { return len(g.blocks) == 0 && len(g.trims) == 0 }

func (g *generation) freeSlots() int { return len(g.slabs)*slabBlocks - len(g.blocks) }

func (g *generation) page(slot int32) []byte { return g.slabs[slot/slabBlocks][slot%slabBlocks][:] }

// lookup reports whether g changed block. The page is nil if it trimmed it.
func (g *generation) lookup(block uint64) (page []byte, changed bool) {
	if slot, ok := g.slots[block]; ok {
		return g.page(slot), true
	}
	_, changed = g.trims.covering(block)
	return nil, changed
}

// writable returns the page for block's new content. It needs a free slot.
func (g *generation) writable(block uint64) []byte {
	slot, ok := g.slots[block]
	if !ok || int(slot) < g.logged {
		slot = int32(len(g.blocks))
		g.blocks = append(g.blocks, block)
		g.slots[block] = slot
	}
	return g.page(slot)
}

// write gives block its whole content, which is short if the volume ends within it.
func (g *generation) write(block uint64, content []byte) {
	page := g.writable(block)
	clear(page[copy(page, content):])
}

func (g *generation) trim(r blockRange) {
	g.trims.add(r)
	g.unloggedTrims.add(r)
	if r.end-r.first < uint64(len(g.blocks)) {
		for block := r.first; block < r.end; block++ {
			delete(g.slots, block)
		}
		return
	}
	for _, block := range g.blocks {
		if r.first <= block && block < r.end {
			delete(g.slots, block)
		}
	}
}

// batch returns the trims, then the current blocks from firstSlot on, in address order.
func (g *generation) batch(seq uint64, t time.Time, trims rangeSet, firstSlot int) datafile.Batch {
	blocks := slices.Clone(g.blocks[firstSlot:])
	slices.Sort(blocks)
	blocks = slices.Compact(blocks)
	b := datafile.Batch{Seq: seq, Time: t, Payloads: make([][]byte, 0, len(blocks))}
	for _, r := range trims {
		b.Runs = append(b.Runs, datafile.Run{Kind: datafile.Trimmed, Address: r.first, Count: r.end - r.first})
	}
	for _, block := range blocks {
		slot, ok := g.slots[block]
		if !ok {
			continue
		}
		if last := len(b.Runs) - 1; len(b.Payloads) > 0 && b.Runs[last].Address+b.Runs[last].Count == block {
			b.Runs[last].Count++
		} else {
			b.Runs = append(b.Runs, datafile.Run{Kind: datafile.Written, Address: block, Count: 1})
		}
		b.Payloads = append(b.Payloads, g.page(slot))
	}
	return b
}
