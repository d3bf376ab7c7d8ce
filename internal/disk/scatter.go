package disk

import (
	"sync"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
)

// leastScatterBlocks is the shortest read that goes past the read cache, to save a copy.
const leastScatterBlocks = 8

// scatterer is a store.Reader whose TryReadAt can fill many buffers.
type scatterer interface {
	TryScatterAt(parts [][]byte, off int64) bool
}

type scatterList struct {
	headers [fetchBlocks][datafile.BlockRecordBytes - blocks.Size]byte
	parts   [2 * fetchBlocks][]byte
}

var scatterLists = sync.Pool{New: func() any { return new(scatterList) }}

// scatter reads a span straight into p, which lies at off, if the operating system has it
// and all of it is sound. If it reports false, p may hold anything.
func (d *Disk) scatter(s span, p []byte, off int64) bool {
	reader, ok := s.file.Reader.(scatterer)
	start := blocks.Bytes(s.block) - off
	if !ok || len(p) < leastScatterBlocks*blocks.Size || start < 0 || start+blocks.Bytes(s.count) > int64(len(p)) || d.damage.readFailed.Load() {
		return false
	}
	list := scatterLists.Get().(*scatterList)
	defer scatterLists.Put(list)
	parts := list.parts[:2*s.count]
	defer clear(parts)
	for i := range s.count {
		parts[2*i], parts[2*i+1] = list.headers[i][:], p[start+blocks.Bytes(i):][:blocks.Size]
	}
	if !reader.TryScatterAt(parts, s.at.Offset) {
		return false
	}
	for i := range s.count {
		if !s.file.IsBlock(parts[2*i], parts[2*i+1], s.at.Skip(i).Offset, s.block+i, s.at.Seq) {
			return false
		}
	}
	d.traffic.ReadCacheMisses.Add(int64(s.count))
	return true
}
