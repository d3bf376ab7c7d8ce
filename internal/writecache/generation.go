package writecache

import (
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
)

// maxTrims bounds the ranges that a generation remembers.
const maxTrims = 4096

// generation is a volume's cached changes over a span of time: first its trims,
// then its blocks. The cache's lock guards it, but once it is frozen its content
// never changes and is read without the lock.
type generation struct {
	slabs  []*slab
	blocks []uint64         // the block that each used slot was for
	slots  map[uint64]int32 // the slot of each block's current content
	trims  blocks.Set
	since  time.Time // of the first change
	seq    uint64    // set when frozen, as is time
	time   time.Time

	// Slots below logged have been handed to the log, which reads them without
	// the lock, so a write to such a block takes a new slot.
	logged        int
	logBytes      int64 // about what that took
	unloggedTrims blocks.Set
	logFailed     bool // what was handed to the log may not be there
	readers       int  // log appends that are reading the slots
	done          bool // it has left the cache, so its slabs go back once it has no readers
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
	_, changed = g.trims.Covering(block)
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

func (g *generation) trim(r blocks.Range) {
	g.trims.Add(r)
	g.unloggedTrims.Add(r)
	if r.End-r.First < uint64(len(g.blocks)) {
		for block := r.First; block < r.End; block++ {
			delete(g.slots, block)
		}
		return
	}
	for _, block := range g.blocks {
		if r.First <= block && block < r.End {
			delete(g.slots, block)
		}
	}
}

// batch returns the trims, then the current blocks from firstSlot on, in address order.
func (g *generation) batch(seq uint64, t time.Time, trims blocks.Set, firstSlot int) datafile.Batch {
	written := slices.Clone(g.blocks[firstSlot:])
	slices.Sort(written)
	written = slices.Compact(written)
	b := datafile.Batch{Seq: seq, Time: t, Payloads: make([][]byte, 0, len(written))}
	for _, r := range trims {
		b.Runs = append(b.Runs, datafile.Run{Kind: datafile.Trimmed, Address: r.First, Count: r.End - r.First})
	}
	for _, block := range written {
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
