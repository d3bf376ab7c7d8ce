package dirindex

const (
	// During Load, a put of up to shortBlocks is postponed until its chunk has maxPending of them.
	shortBlocks = 8
	maxPending  = 256
	// Fewer than minMerged are quicker to insert one by one.
	minMerged = 16
)

// Load calls changes, and makes its many scattered changes faster by merging them into each
// chunk in bulk. changes may call only Put and Trim, and must pass them the same replaced
// function as Load was given. Calls of that may be delayed until just before Load returns.
func (x *Index) Load(replaced func(Location, uint64), changes func()) {
	x.pending = map[uint64][]extent{}
	changes()
	for chunk := range x.pending {
		x.applyPending(chunk, replaced)
	}
	x.pending = nil
}

// postpone reports whether a put can wait. Only chunks that exist have pending puts, so
// that a trim finds them.
func (x *Index) postpone(chunk uint64, e extent, replaced func(Location, uint64)) bool {
	if x.pending == nil {
		return false
	}
	pending := x.pending[chunk]
	if e.end()-e.start() > shortBlocks || (pending == nil && x.chunks[chunk] == nil) {
		x.applyPending(chunk, replaced)
		return false
	}
	if x.pending[chunk] = append(pending, e); len(pending)+1 == maxPending {
		x.applyPending(chunk, replaced)
	}
	return true
}

// applyPending makes the puts that wait for a chunk.
func (x *Index) applyPending(chunk uint64, replaced func(Location, uint64)) {
	pending := x.pending[chunk]
	delete(x.pending, chunk)
	if len(pending) < minMerged {
		for _, e := range pending {
			x.replace(chunk, e.start(), e.end(), replaced, e)
		}
		return
	}
	var covering [ChunkBlocks]*extent
	for _, extents := range [][]extent{x.chunks[chunk], pending} {
		for i, e := range extents {
			for block := e.start(); block < e.end(); block++ {
				if old := covering[block]; old != nil {
					if x.blocks--; replaced != nil {
						replaced(old.at(block), 1)
					}
				}
				covering[block] = &extents[i]
			}
		}
	}
	merged := make([]extent, 0, ChunkBlocks)
	for start, end := uint64(0), uint64(1); start < ChunkBlocks; start, end = end, end+1 {
		for end < ChunkBlocks && covering[end] == covering[start] {
			end++
		}
		if e := covering[start]; e != nil {
			merged = append(merged, makeExtent(start, end, e.at(start)))
		}
	}
	x.chunks[chunk] = append(make([]extent, 0, len(merged)), merged...)
}
