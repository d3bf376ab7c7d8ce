package volume

import "github.com/varve-storage/varve/internal/disk"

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
