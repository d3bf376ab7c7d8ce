package volume

import (
	"iter"
	"slices"

	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/snapshot"
)

// Change is a range in which two snapshots differ.
type Change struct {
	Range
	// Zero says that the newer has no data there.
	Zero bool
}

// Diff calls visit, in order and until it returns false, with the blocks of the
// newer snapshot that were written or trimmed apart from the older. It reads no
// data. The snapshots may be in either order of time, and of different volumes.
func (c *Catalog) Diff(older, newer string, visit func(Change) bool) error {
	a, _, err := c.snapshotIndex(older)
	if err != nil {
		return err
	}
	b, _, err := c.snapshotIndex(newer)
	if err == nil {
		b.changesFrom(a)(visit)
	}
	return err
}

// changesFrom yields where a snapshot differs from an older one's index.
func (d *disk) changesFrom(older *disk) iter.Seq[Change] {
	d.mu.Lock()
	chunks := append(older.index.Chunks(), d.index.Chunks()...)
	d.mu.Unlock()
	slices.Sort(chunks)
	chunks = slices.Compact(chunks)
	_, limit := blocksOf(0, d.size.Load())
	return func(yield func(Change) bool) {
		var last Change
		for _, block := range chunks {
			for end := min(block+dirindex.ChunkBlocks, limit); block < end; {
				d.mu.Lock()
				differs, hole, to := d.compare(older, block, end)
				d.mu.Unlock()
				next := Change{d.bytesOf(blockRange{block, to}), hole}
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

// snapshotIndex opens a snapshot, whoever owns its volume, to be compared but not read.
func (c *Catalog) snapshotIndex(fullName string) (d *disk, s snapshot.Snapshot, err error) {
	name, m, s, err := c.findSnapshot(fullName)
	if err != nil {
		return nil, s, err
	}
	if d, err = openSnapshot(name, m, s, c.shared, &traffic{}); err == nil {
		d.closeBases()
	}
	return d, s, named(name, err)
}
