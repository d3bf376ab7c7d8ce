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
	first, limit := blocks.Of(off, length)
	end := first + 1
	d.withContent(func(cached writecache.Overlay) {
		if cached.Closed() {
			err = ErrClosed
		} else if allocated = d.index.allocated(cached, first); !allocated {
			end = d.index.Next(cached.Hole(first, min(limit, first+maxHoleBlocks)))
		}
		for allocated && end < min(limit, first+maxAllocatedBlocks) && d.index.allocated(cached, end) {
			end++
		}
	})
	if err != nil {
		return 0, false, err
	}
	return min(blocks.Bytes(end)-off, length), allocated, nil
}

// allocated reports whether block holds data. The caller holds x.mu.
func (x *index) allocated(cached writecache.Overlay, block uint64) bool {
	if state := cached.State(block); state != writecache.Unchanged {
		return state == writecache.Written
	}
	_, stored := x.Get(block)
	return stored > 0
}

func (d *Disk) bytesOf(r blocks.Range) Range {
	return Range{Offset: blocks.Bytes(r.First), Length: min(blocks.Bytes(r.End), d.Size()) - blocks.Bytes(r.First)}
}
