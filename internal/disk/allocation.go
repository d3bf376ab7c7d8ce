package disk

import (
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/writecache"
)

// These bound how long one extent query holds the lock.
const (
	maxAllocatedBlocks = 1 << 13
	maxHoleBlocks      = 1 << 22
)

// Extent describes the start of a range that is not empty: its first n bytes are all
// allocated, or all holes. The next extent may be alike.
func (d *Disk) Extent(off, length int64) (n int64, allocated bool, err error) {
	cached := d.lock()
	defer d.unlock(cached)
	if cached.Closed() {
		return 0, false, ErrClosed
	}
	first, limit := blocks.Of(off, length)
	end := first + 1
	if allocated = d.allocated(cached, first); !allocated {
		end = d.index.Next(cached.Hole(first, min(limit, first+maxHoleBlocks)))
	}
	for allocated && end < min(limit, first+maxAllocatedBlocks) && d.allocated(cached, end) {
		end++
	}
	return min(blocks.Bytes(end)-off, length), allocated, nil
}

// allocated reports whether block holds data. The caller has the disk locked.
func (d *Disk) allocated(cached writecache.Overlay, block uint64) bool {
	if page, changed := cached.Lookup(block); changed {
		return page != nil
	}
	_, stored := d.index.Get(block)
	return stored > 0
}

func (d *Disk) bytesOf(r blocks.Range) Range {
	return Range{Offset: blocks.Bytes(r.First), Length: min(blocks.Bytes(r.End), d.Size()) - blocks.Bytes(r.First)}
}
