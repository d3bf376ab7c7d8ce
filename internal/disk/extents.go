package disk

import (
	"iter"
	"slices"

	"github.com/varve-storage/varve/dirindex"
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

// Change is a range in which two disks differ.
type Change struct {
	Range
	// Zero says that the newer has no data there.
	Zero bool
}

// Diff yields, in order, where a snapshot differs from an older one. Either may have been closed.
// If the older is nil, it yields where the snapshot has data.
func (d *Disk) Diff(older *Disk) iter.Seq[Change] {
	if older == nil {
		older = newDisk("", 0, d.shared, nil)
	}
	d.index.mu.Lock()
	chunks := append(older.index.Chunks(), d.index.Chunks()...)
	d.index.mu.Unlock()
	slices.Sort(chunks)
	chunks = slices.Compact(chunks)
	_, limit := blocks.Of(0, d.Size())
	return func(yield func(Change) bool) {
		var last Change
		for _, block := range chunks {
			for end := min(block+dirindex.ChunkBlocks, limit); block < end; {
				cached := d.lock()
				differs, hole, to := d.compare(cached, older, block, end)
				d.unlock(cached)
				next := Change{d.bytesOf(blocks.Range{First: block, End: to}), hole}
				switch block = to; {
				case !differs:
				case last.Offset+last.Length == next.Offset && last.Zero == next.Zero:
					last.Length += next.Length
				case last.Length > 0 && !yield(last):
					return
				default:
					last = next
				}
			}
		}
		if last.Length > 0 {
			yield(last)
		}
	}
}

// ChangedExtent describes the start of a range that is not empty: its first n bytes all differ
// from those of an older snapshot, or none does. The next extent may be alike.
func (d *Disk) ChangedExtent(older *Disk, off, length int64) (n int64, changed bool) {
	first, limit := blocks.Of(off, length)
	block := first
	cached := d.lock()
	defer d.unlock(cached)
	for steps := 0; block < limit && steps < dirindex.ChunkBlocks; steps++ {
		differs, _, to := d.compare(cached, older, block, min(limit, block+maxHoleBlocks))
		if block > first && differs != changed {
			break
		}
		block, changed = to, differs
	}
	return min(blocks.Bytes(block)-off, length), changed
}

// version names the write that a block holds. The zero value is a hole.
type version struct {
	volume string
	seq    uint64
}

// version returns what the index has at block, and up to where, within end. The caller
// holds x.mu, unless the index never changes.
func (x *index) version(block, end uint64) (version, uint64) {
	at, count := x.Get(block)
	if count == 0 {
		return version{}, x.Next(block+1, end)
	}
	v := version{x.directory, at.Seq}
	if b := x.files.byNumber[at.File].base; b != nil {
		v.volume = b.Volume
	}
	return v, min(block+count, end)
}

// version is index.version with the write cache laid over it. The caller has the disk locked.
func (d *Disk) version(cached writecache.Overlay, block, end uint64) (version, uint64) {
	if page, _ := cached.Lookup(block); page != nil {
		return version{seq: ^uint64(0)}, block + 1
	} else if !d.allocated(cached, block) {
		return version{}, d.index.Next(cached.Hole(block, end))
	}
	v, to := d.index.version(block, end)
	for next := block + 1; next < to && !cached.Empty(); next++ {
		if _, changed := cached.Lookup(next); changed {
			return v, next
		}
	}
	return v, to
}

// compare reports whether the blocks from block up to the one returned, within end,
// differ from those of an older disk, and whether they are holes.
func (d *Disk) compare(cached writecache.Overlay, older *Disk, block, end uint64) (differs, hole bool, to uint64) {
	// What the older one had beyond its end in its last block, nobody has seen.
	oldSize := older.Size()
	edge, grown := uint64(oldSize/blocks.Size), oldSize%blocks.Size != 0 && d.Size() > oldSize
	if grown && block <= edge {
		end = min(end, max(edge, block+1))
	}
	was, end := older.index.version(block, end)
	is, to := d.version(cached, block, end)
	hole = is == version{}
	return was != is || (grown && block == edge && !hole), hole, to
}
