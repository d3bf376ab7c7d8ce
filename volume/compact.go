package volume

import (
	"context"

	"github.com/varve-storage/varve/internal/disk"
)

// Compact rewrites a volume's files until they hold next to nothing that is dead,
// while clients go on using it. Unless it is nil, progress hears how far it has got.
// Compaction also runs by itself, whenever a volume passes Options.SpaceRatio.
func (c *Catalog) Compact(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	e, d, err := c.hold(name)
	if err != nil {
		return err
	}
	defer e.Release()
	if err = d.Seal(); err == nil {
		err = d.Compactor().Compact(ctx, progress)
		// The space of a removed file does not come back while this server has it open.
		c.closeIdleSnapshots(name)
		for _, o := range c.volumes.Resources() {
			o.followCompacted()
		}
	}
	return named(d.Name(), d.OrClosed(err))
}

// closeIdleSnapshots closes the snapshots of a volume that have no handle.
func (c *Catalog) closeIdleSnapshots(name string) {
	_ = c.maintain(name, func(e *entry) error { // a closing catalog closes them too
		if s := e.State(); s.Open {
			s.Resource.closeIdleSnapshots()
		}
		return nil
	})
}

// followCompacted has a clone, and the snapshots in use, let go of the files that this server
// has compacted since it was last called. Those of other servers are left to cleanUp.
func (o *openVolume) followCompacted() {
	o.eachDisk(func(d *disk.Disk) { d.FollowCompacted(o.catalog.headIfOpen) })
}

// eachDisk calls f with the head, and with each snapshot that has a handle.
func (o *openVolume) eachDisk(f func(*disk.Disk)) {
	disks := map[*disk.Disk]bool{o.head(): true}
	for _, v := range o.attached() {
		disks[v.disk] = true
	}
	for d := range disks {
		f(d)
	}
}

// headIfOpen returns a volume's head if that is open, or else nil.
func (c *Catalog) headIfOpen(name string) *disk.Disk {
	if o, open := c.volumes.Lookup(name); open {
		return o.head()
	}
	return nil
}
