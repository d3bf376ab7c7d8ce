// Package dirindex maps a volume's block addresses to where the blocks are
// stored. It is in memory only, and is rebuilt from the data files.
//
// It promises that memory follows what is written, and not the volume's size. Unwritten
// space costs nothing, blocks that were written together share one 16-byte extent, and
// the extents hold no pointers for the garbage collector to follow.
//
// Programs normally use it through the volume package.
package dirindex

import (
	"slices"

	"github.com/varve-storage/varve/datafile"
)

// ChunkBlocks is how many consecutive block addresses make up a chunk. The index keeps a
// sorted list of extents for each chunk that has any.
const ChunkBlocks = 1 << chunkBits

const (
	// Larger chunks would save memory on sequential data, and make each insertion move more.
	chunkBits  = 10
	seqBits    = 64 - chunkBits
	offsetBits = 25 // datafile.MaxFileBytes in units of datafile.RecordAlignment
	fileBits   = 64 - chunkBits - offsetBits
)

// Location is where one version of a block is stored.
type Location struct {
	File   uint32 // the caller's number for the file, below 1<<29
	Offset int64  // of the block's record
	Seq    uint64 // below 1<<54
}

// Skip returns the location of the block that lies n further on in the same run.
func (l Location) Skip(n uint64) Location {
	l.Offset += int64(n) * datafile.BlockRecordBytes
	return l
}

// extent is a run of blocks within a chunk, packed into two words. From the high bits down,
// a holds the first block and the sequence number, and b the count less one, the file and the offset.
type extent struct{ a, b uint64 }

func makeExtent(start, end uint64, l Location) extent {
	return extent{
		a: start<<seqBits | l.Seq,
		b: (end-start-1)<<(fileBits+offsetBits) | uint64(l.File)<<offsetBits | uint64(l.Offset/datafile.RecordAlignment),
	}
}

func (e extent) start() uint64 { return e.a >> seqBits }
func (e extent) end() uint64   { return e.start() + e.b>>(fileBits+offsetBits) + 1 }

// at returns the location of the chunk's block i, which e covers.
func (e extent) at(i uint64) Location {
	return Location{
		File:   uint32(e.b >> offsetBits & (1<<fileBits - 1)),
		Offset: int64(e.b&(1<<offsetBits-1)) * datafile.RecordAlignment,
		Seq:    e.a & (1<<seqBits - 1),
	}.Skip(i - e.start())
}

// search returns the position of the first extent that ends after block i.
func search(extents []extent, i uint64) int {
	// Extents are disjoint and not empty, which narrows the search to almost
	// nothing in the case that costs most: a fully fragmented chunk.
	low, high := max(0, len(extents)-int(ChunkBlocks-i)), min(len(extents), int(i))
	for low < high {
		if middle := (low + high) / 2; extents[middle].end() > i {
			high = middle
		} else {
			low = middle + 1
		}
	}
	return low
}

// Index is the map. The zero value is empty. It is not safe for concurrent use.
type Index struct {
	chunks  map[uint64][]extent // sorted, disjoint and never empty
	pending map[uint64][]extent // puts that Load has yet to make, in order
	blocks  uint64
}

// Blocks returns how many blocks are mapped.
func (x *Index) Blocks() uint64 { return x.blocks }

// Get returns where block is stored and how many blocks, itself included, follow
// on from there. The count is 0 if block is not mapped.
func (x *Index) Get(block uint64) (Location, uint64) {
	extents, i := x.chunks[block>>chunkBits], block%ChunkBlocks
	if at := search(extents, i); at < len(extents) && extents[at].start() <= i {
		return extents[at].at(i), extents[at].end() - i
	}
	return Location{}, 0
}

// Next returns the first mapped block in [block, end), or end. Its cost grows
// with the distance.
func (x *Index) Next(block, end uint64) uint64 {
	for ; block < end; block += ChunkBlocks - block%ChunkBlocks {
		extents, i := x.chunks[block>>chunkBits], block%ChunkBlocks
		if at := search(extents, i); at < len(extents) {
			return min(end, block-i+max(i, extents[at].start()))
		}
	}
	return end
}

// Chunks returns the first block of each chunk that maps any, in no order.
func (x *Index) Chunks() (firsts []uint64) {
	for chunk := range x.chunks {
		firsts = append(firsts, chunk<<chunkBits)
	}
	return firsts
}

// Put maps count blocks to consecutive records that start at l. Unless replaced is nil, it is
// called with the location and the length of each run of records that this unmaps.
func (x *Index) Put(block, count uint64, l Location, replaced func(Location, uint64)) {
	if x.chunks == nil {
		x.chunks = map[uint64][]extent{}
	}
	x.blocks += count
	for count > 0 {
		start := block % ChunkBlocks
		n := min(count, ChunkBlocks-start)
		if chunk, e := block>>chunkBits, makeExtent(start, start+n, l); !x.postpone(chunk, e, replaced) {
			x.replace(chunk, start, start+n, replaced, e)
		}
		block, count, l = block+n, count-n, l.Skip(n)
	}
}

// Trim unmaps count blocks. It calls replaced as Put does.
func (x *Index) Trim(block, count uint64, replaced func(Location, uint64)) {
	x.eachChunk(block, count, func(chunk, start, end uint64) {
		x.applyPending(chunk, replaced)
		x.replace(chunk, start, end, replaced)
	})
}

// Count returns how many of count blocks are mapped.
func (x *Index) Count(block, count uint64) (mapped uint64) {
	x.eachChunk(block, count, func(chunk, start, end uint64) {
		extents := x.chunks[chunk]
		for _, e := range extents[search(extents, start):] {
			if e.start() >= end {
				break
			}
			mapped += min(e.end(), end) - max(e.start(), start)
		}
	})
	return mapped
}

// eachChunk visits the part of a range in each chunk that exists, in time bounded
// by both the range and the index, so that trimming an empty disk is instant.
func (x *Index) eachChunk(block, count uint64, visit func(chunk, start, end uint64)) {
	if count == 0 {
		return
	}
	first, last := block>>chunkBits, (block+count-1)>>chunkBits
	clip := func(chunk uint64) {
		base := chunk << chunkBits
		visit(chunk, max(block, base)-base, min(block+count, base+ChunkBlocks)-base)
	}
	if last-first >= uint64(len(x.chunks)) {
		for chunk := range x.chunks {
			if first <= chunk && chunk <= last {
				clip(chunk)
			}
		}
		return
	}
	for chunk := first; chunk <= last; chunk++ {
		if x.chunks[chunk] != nil {
			clip(chunk)
		}
	}
}

// replace unmaps [start, end) of a chunk and puts at most one extent there.
func (x *Index) replace(chunk, start, end uint64, replaced func(Location, uint64), with ...extent) {
	extents := x.chunks[chunk]
	from := search(extents, start)
	to := from
	for ; to < len(extents) && extents[to].start() < end; to++ {
		first := max(extents[to].start(), start)
		count := min(extents[to].end(), end) - first
		if x.blocks -= count; replaced != nil {
			replaced(extents[to].at(first), count)
		}
	}
	middle := make([]extent, 0, 3)
	if from < to && extents[from].start() < start {
		e := extents[from]
		middle = append(middle, makeExtent(e.start(), start, e.at(e.start())))
	}
	middle = append(middle, with...)
	if from < to && extents[to-1].end() > end {
		e := extents[to-1]
		middle = append(middle, makeExtent(end, e.end(), e.at(end)))
	}

	n := len(extents) - (to - from) + len(middle)
	switch {
	case n == 0:
		delete(x.chunks, chunk)
	case n > cap(extents) || n < cap(extents)/2:
		// An eighth of slack, not append's doubling, keeps a block under 20 bytes.
		resized := make([]extent, 0, min(n+n/8, ChunkBlocks))
		x.chunks[chunk] = append(append(append(resized, extents[:from]...), middle...), extents[to:]...)
	case n == len(extents):
		copy(extents[from:], middle)
	default:
		x.chunks[chunk] = slices.Replace(extents, from, to, middle...)
	}
}
