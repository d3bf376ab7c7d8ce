package dirindex

const (
	// While loading, puts of up to shortBlocks wait until their chunk has maxWaiting.
	shortBlocks = 8
	maxWaiting  = 256
	// Fewer than leastMerged are quicker to insert one by one.
	leastMerged = 16
)

// Load is a quick way to make many scattered changes: it merges them into each chunk in
// bulk. The changes may call only Put and Trim, and must pass them the same replaced,
// which may hear of a record as late as the end.
func (x *Index) Load(replaced Replaced, changes func()) {
	x.waiting = map[uint64][]extent{}
	changes()
	for chunk := range x.waiting {
		x.settle(chunk, replaced)
	}
	x.waiting = nil
}

// postpone reports whether a put can wait. Only chunks that exist have any waiting, so
// that a trim finds them.
func (x *Index) postpone(chunk uint64, e extent, replaced Replaced) bool {
	if x.waiting == nil {
		return false
	}
	waiting := x.waiting[chunk]
	if e.end()-e.start() > shortBlocks || (waiting == nil && x.chunks[chunk] == nil) {
		x.settle(chunk, replaced)
		return false
	}
	if x.waiting[chunk] = append(waiting, e); len(waiting)+1 == maxWaiting {
		x.settle(chunk, replaced)
	}
	return true
}

// settle makes the puts that wait for a chunk.
func (x *Index) settle(chunk uint64, replaced Replaced) {
	waiting := x.waiting[chunk]
	delete(x.waiting, chunk)
	if len(waiting) < leastMerged {
		for _, e := range waiting {
			x.replace(chunk, e.start(), e.end(), replaced, e)
		}
		return
	}
	var owners [ChunkBlocks]*extent
	for _, extents := range [][]extent{x.chunks[chunk], waiting} {
		for i, e := range extents {
			for block := e.start(); block < e.end(); block++ {
				if old := owners[block]; old != nil {
					if x.blocks--; replaced != nil {
						replaced(old.at(block), 1)
					}
				}
				owners[block] = &extents[i]
			}
		}
	}
	merged := make([]extent, 0, ChunkBlocks)
	for start, end := uint64(0), uint64(1); start < ChunkBlocks; start, end = end, end+1 {
		for end < ChunkBlocks && owners[end] == owners[start] {
			end++
		}
		if e := owners[start]; e != nil {
			merged = append(merged, makeExtent(start, end, e.at(start)))
		}
	}
	x.chunks[chunk] = append(make([]extent, 0, len(merged)), merged...)
}
