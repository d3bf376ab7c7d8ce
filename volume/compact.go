package volume

import (
	"context"

	"github.com/varve-storage/varve/internal/disk"
)

// Compact rewrites a volume's files until they hold next to nothing that is dead,
// while clients go on using it. Unless it is nil, progress hears how far it has got.
// Compaction also runs by itself, whenever a volume passes Options.SpaceRatio.
func (c *Catalog) Compact(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	d, err := c.openDisk(name)
	if err != nil {
		return err
	}
	if err = d.Seal(); err == nil {
		err = d.Compact(ctx, progress)
		c.releaseRemoved(name)
	}
	return named(d.Name(), d.OrClosed(err))
}

// releaseRemoved closes what this server still has open of a volume's removed files.
func (c *Catalog) releaseRemoved(name string) {
	_ = c.with(name, func(e *entry) error { // a closing catalog closes them too
		c.closeIdleViews(e)
		return nil
	})
	c.followCompacted()
}

// followCompacted has clones and snapshots let go of the files that this server has compacted
// since it was last called. Those of other servers are left to tidy.
func (c *Catalog) followCompacted() {
	c.mu.Lock()
	var readers []*disk.Disk
	for _, e := range c.entries {
		if e.disk != nil {
			readers = append(readers, e.disk)
		}
		for _, v := range e.handles {
			if v.disk != e.disk {
				readers = append(readers, v.disk)
			}
		}
	}
	c.mu.Unlock()
	for _, d := range readers {
		d.FollowCompacted(c.loaded)
	}
}
