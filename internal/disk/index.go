package disk

import (
	"sync"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/writecache"
)

// installRuns is how many runs are dealt with under one hold of the index's lock.
const installRuns = 256

// index is where the drained blocks of a disk are, and which records of its own files are
// dead. The two share a lock because replacing a block is what kills a record.
type index struct {
	directory string // the disk's name

	// mu guards the rest. It is never held across I/O.
	mu sync.Mutex
	dirindex.Index
	files     fileTable
	seq       uint64 // of the last batch that has been installed whole
	ownBlocks uint64 // those that are in no base
	census    censusState

	// These say what becomes of a record that the head replaces. If its batch is at or below
	// keptSurely, a kept state sees it. Above keptPossibly none does, so it is dead at once. In
	// between, only a census can tell. They are from snapshot.Lineage.Kept, but keptPossibly is
	// ahead of the meta while a state is being captured.
	keptSurely, keptPossibly uint64
	hasWindow                bool // the meta has a history window
}

// yield drops the lock now and then, so that a long task does not hold requests up.
// The caller holds x.mu.
func (x *index) yield(steps *int) {
	if *steps++; *steps%installRuns == 0 {
		x.mu.Unlock()
		x.mu.Lock()
	}
}

// install enters a durable batch of the disk's own, or of a base, and points the
// index at it if it is visible. Letting requests in meanwhile is safe because the
// batch's generation still hides what is half done.
func (x *index) install(stored fileset.Stored, b *base, visible bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	f, replaced, steps := x.file(stored.File, b), x.replaced, 0
	if b == nil {
		f.add(stored.Summary)
	}
	for run, offset := range stored.Runs() {
		switch {
		case !visible:
			x.census.due = true
		case run.Kind == datafile.Trimmed:
			x.Trim(run.Address, run.Count, replaced)
			x.census.worthwhile = x.census.worthwhile || b == nil
		default:
			x.Put(run.Address, run.Count, dirindex.Location{File: f.number, Offset: offset, Seq: stored.Seq}, replaced)
			if b == nil {
				x.ownBlocks += run.Count
			}
		}
		x.yield(&steps)
	}
}

// replaced hears of records that the head has stopped seeing, and marks them dead if no other
// state can see them. The caller holds x.mu.
func (x *index) replaced(at dirindex.Location, count uint64) {
	f := x.files.byNumber[at.File]
	if f.base != nil {
		return
	}
	x.ownBlocks -= count
	switch {
	case at.Seq > x.keptPossibly:
		f.markDead(at.Offset, count)
	case at.Seq <= x.keptSurely:
	case x.hasWindow:
		x.census.historyBlocks += count
	default:
		x.census.due = true
	}
}

// relocate points the index at a copy of a run of batch seq, wherever it points at
// the same version in the same directory. The caller holds x.mu.
func (x *index) relocate(to *storedFile, seq uint64, run datafile.Placed) {
	for block, end := run.Address, run.Address+run.Count; block < end; {
		at, count := x.Get(block)
		if count = min(count, end-block); count > 0 && at.Seq == seq && x.files.byNumber[at.File].base == to.base {
			x.Put(block, count, dirindex.Location{File: to.number, Offset: run.Part(block, count).Offset, Seq: seq}, nil)
		}
		block += max(count, 1)
	}
}

// indexedBytes returns the size of the drained blocks.
func (d *Disk) indexedBytes() int64 {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	return min(blocks.Bytes(d.index.Blocks()), d.Size())
}

// lock locks the write cache and the index, so that the caller sees the disk at one instant.
func (d *Disk) lock() (cached writecache.Overlay) {
	cached = d.cache.Lock()
	d.index.mu.Lock()
	return cached
}

func (d *Disk) unlock(cached writecache.Overlay) {
	d.index.mu.Unlock()
	cached.Unlock()
}
