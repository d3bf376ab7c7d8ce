package volume

import "github.com/varve-storage/varve/dirindex"

// Changes tells which blocks of a volume or a snapshot differ from an earlier snapshot,
// as of each call. It holds that snapshot's index, and needs no closing.
type Changes struct {
	handle *Volume
	since  *disk
}

// SnapshotNames returns what may follow the @ for the handle's volume, oldest first.
func (v *Volume) SnapshotNames() (names []string) {
	m, _ := v.catalog.metaOf(v.entry.name) // one that has gone has none
	for _, s := range m.Snapshots {
		names = append(names, s.Name)
	}
	return names
}

// ChangesSince compares the handle's content with a snapshot of the same volume, named
// by what follows the @.
func (v *Volume) ChangesSince(snap string) (*Changes, error) {
	since, _, err := v.catalog.snapshotIndex(v.entry.name + "@" + snap)
	if err != nil {
		return nil, err
	}
	return &Changes{v, since}, nil
}

// Extent describes the start of a range that is not empty: its first n bytes have all
// been written or trimmed since, or none has. The next extent may be alike.
func (c *Changes) Extent(off, length int64) (n int64, changed bool, err error) {
	if err := c.handle.check(off, length); err != nil || length == 0 {
		return 0, false, err
	}
	d := c.handle.disk
	first, limit := blocksOf(off, length)
	d.mu.Lock()
	defer d.mu.Unlock()
	block := first
	for steps := 0; block < limit && steps < dirindex.ChunkBlocks; steps++ {
		differs, _, to := d.compare(c.since, block, min(limit, block+maxHoleBlocks))
		if block > first && differs != changed {
			break
		}
		block, changed = to, differs
	}
	return min(offsetOf(block)-off, length), changed, nil
}

// version names the write that a block holds. The zero value is a hole.
type version struct {
	volume string
	seq    uint64
}

// version returns what the disk has at block, and up to where, within end. The caller
// holds mu, unless the disk is an index that nobody else has.
func (d *disk) version(block, end uint64) (version, uint64) {
	page, cached := d.cached(block)
	at, count := d.index.Get(block)
	switch {
	case page != nil:
		return version{seq: ^uint64(0)}, block + 1
	case cached || count == 0:
		return version{}, d.holeEnd(block, end)
	}
	v, to := version{d.name, at.Seq}, block+1
	if b := d.files.byNumber[at.File].base; b != nil {
		v.volume = b.Volume
	}
	for clean := d.active.empty() && len(d.frozen) == 0; to < min(block+count, end); to++ {
		if _, cached := d.cached(to); !clean && cached {
			break
		}
	}
	return v, to
}

// compare reports whether the blocks from block up to the one returned, within end,
// differ from those of an older disk, and whether they are holes.
func (d *disk) compare(older *disk, block, end uint64) (differs, hole bool, to uint64) {
	// What the older one had beyond its end in its last block, nobody has seen.
	oldSize := older.size.Load()
	edge, grown := uint64(oldSize/BlockSize), oldSize%BlockSize != 0 && d.size.Load() > oldSize
	if grown && block <= edge {
		end = min(end, max(edge, block+1))
	}
	was, end := older.version(block, end)
	is, to := d.version(block, end)
	hole = is == version{}
	return was != is || (grown && block == edge && !hole), hole, to
}
