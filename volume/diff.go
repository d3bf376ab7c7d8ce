package volume

import (
	"github.com/varve-storage/varve/internal/disk"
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
		b.Diff(a)(func(c disk.Change) bool { return visit(Change{Range(c.Range), c.Zero}) })
	}
	return err
}

// snapshotIndex opens a snapshot, whoever owns its volume, to be compared but not read.
func (c *Catalog) snapshotIndex(fullName string) (d *disk.Disk, s snapshot.Snapshot, err error) {
	name, m, s, err := c.findSnapshot(fullName)
	if err != nil {
		return nil, s, err
	}
	if d, err = disk.OpenSnapshot(name, m, s, c.disks, nil); err == nil {
		err = d.Close(false) // which lets go of its files, and leaves its index
	}
	return d, s, named(name, err)
}
