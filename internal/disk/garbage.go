package disk

import "github.com/varve-storage/varve/datafile"

// trimBytes is what a trim takes in a file.
var trimBytes = datafile.Run{Kind: datafile.Trimmed}.StoredBytes()

// trimKey names a trim within a directory.
type trimKey struct{ seq, block uint64 }

// garbage is what is known to be dead in one file. It only ever grows.
type garbage struct {
	bytes, blocks, trims int64 // all that the file holds
	deadBlocks           int64
	dead                 []uint64 // a bit for each record's offset / BlockRecordBytes
	deadTrims            map[trimKey]struct{}
}

func (g *garbage) add(batch datafile.Summary) {
	g.bytes += batch.StoredBytes()
	for run := range batch.Runs() {
		if run.Kind == datafile.Written {
			g.blocks += int64(run.Count)
		} else {
			g.trims++
		}
	}
}

func (g *garbage) isDead(offset int64) bool {
	i := offset / datafile.BlockRecordBytes
	return i/64 < int64(len(g.dead)) && g.dead[i/64]&(1<<(i%64)) != 0
}

// markDead marks count block records as dead, if they are not yet.
func (g *garbage) markDead(offset int64, count uint64) {
	first := offset / datafile.BlockRecordBytes
	for i := first; i < first+int64(count); i++ {
		for i/64 >= int64(len(g.dead)) {
			g.dead = append(g.dead, 0)
		}
		if bit := uint64(1) << (i % 64); g.dead[i/64]&bit == 0 {
			g.dead[i/64] |= bit
			g.deadBlocks++
		}
	}
}

func (g *garbage) markRunDead(seq uint64, run datafile.Placed) {
	if run.Kind == datafile.Written {
		g.markDead(run.Offset, run.Count)
		return
	}
	if g.deadTrims == nil {
		g.deadTrims = map[trimKey]struct{}{}
	}
	g.deadTrims[trimKey{seq, run.Address}] = struct{}{}
}

// appendLive appends the parts of a run that are not known to be dead.
func (g *garbage) appendLive(live []datafile.Placed, seq uint64, run datafile.Placed) []datafile.Placed {
	if run.Kind == datafile.Trimmed {
		if _, dead := g.deadTrims[trimKey{seq, run.Address}]; dead {
			return live
		}
		return append(live, run)
	}
	extends := false
	for block := run.Address; block < run.Address+run.Count; block++ {
		switch one := run.Part(block, 1); {
		case g.isDead(one.Offset):
			extends = false
		case extends:
			live[len(live)-1].Count++
		default:
			live, extends = append(live, one), true
		}
	}
	return live
}

// deadBytes returns the room that the dead records take, and whether they are all that the
// file has. Each block counts for an equal share of the summaries.
func (g *garbage) deadBytes() (bytes int64, empty bool) {
	deadTrims := int64(len(g.deadTrims))
	bytes = deadTrims*trimBytes + g.deadBlocks*(g.bytes-g.trims*trimBytes)/max(g.blocks, 1)
	return bytes, g.deadBlocks == g.blocks && deadTrims == g.trims
}
