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

// Changes tells which blocks of a volume or a snapshot differ from an earlier snapshot,
// as of each call. It holds that snapshot's index, and needs no closing.
type Changes struct {
	handle *Volume
	since  *disk.Disk
}

// SnapshotNames returns what may follow the @ for the handle's volume, oldest first.
func (v *Volume) SnapshotNames() (names []string) {
	for _, s := range v.volume.head().Meta().Snapshots {
		names = append(names, s.Name)
	}
	return names
}

// ChangesSince compares the handle's content with a snapshot of the same volume, named
// by what follows the @.
func (v *Volume) ChangesSince(snap string) (*Changes, error) {
	since, _, err := v.volume.catalog.snapshotIndex(v.volume.name + "@" + snap)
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
	n, changed = c.handle.disk.ChangedExtent(c.since, off, length)
	return n, changed, nil
}
