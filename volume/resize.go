package volume

import (
	"crypto/rand"

	"github.com/varve-storage/varve/snapshot"
)

// ResizeOptions say what Resize may do.
type ResizeOptions struct {
	// Shrink allows a smaller size, which discards the data beyond it.
	Shrink bool
	// Force ends the open handles of a volume that shrinks, instead of refusing it.
	Force bool
}

// Resize durably changes a volume's size. New space reads as zeros, and snapshots
// keep their sizes.
func (c *Catalog) Resize(name string, sizeBytes int64, opts ResizeOptions) error {
	if err := CheckSize(sizeBytes); err != nil {
		return err
	}
	return c.withVolume(name, func(e *entry) error {
		d := e.disk
		old := d.size.Load()
		switch {
		case sizeBytes == old:
			return nil
		case sizeBytes > old:
			return d.named(d.grow(old, sizeBytes))
		case !opts.Shrink:
			return because(ErrInvalid, "volume %q has %d bytes, and a smaller size discards data: add --shrink if you mean that", name, old)
		}
		if err := c.refuseAttached(e, d, forceRemedy); err != nil && !opts.Force {
			return err
		}
		c.evict(e, d, because(ErrClosed, "it has shrunk"))
		return d.named(d.shrink(old, sizeBytes))
	})
}

// grow clears the new space before anybody can see it: a shrink, here or in a
// base, may have left data there.
func (d *disk) grow(old, sizeBytes int64) error {
	_, end := blocksOf(0, sizeBytes)
	if err := d.change(nil, old, offsetOf(end)-old, waiting|pastEnd); err != nil {
		return err
	}
	return d.setSize(sizeBytes)
}

func (d *disk) shrink(old, sizeBytes int64) error {
	if err := d.setSize(sizeBytes); err != nil {
		return err
	}
	_, first := blocksOf(0, sizeBytes)
	if _, end := blocksOf(0, old); first < end {
		// This only frees the space, or has snapshots counted as keeping it. The next start does so too.
		if d.change(nil, offsetOf(first), offsetOf(end-first), waiting|pastEnd) == nil {
			_ = d.settle()
		}
	}
	return nil
}

// setSize commits the disk, and starts a branch that differs only in its size.
func (d *disk) setSize(sizeBytes int64) error {
	if err := d.settle(); err != nil {
		return err
	}
	err := d.editMeta(func(m *meta) error {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.seq++; sizeBytes < d.size.Load() {
			m.Epoch = rand.Text()
		}
		m.Start(snapshot.Branch{First: d.seq, From: d.seq - 1, SizeBytes: sizeBytes, Time: d.now()})
		return nil
	})
	if err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.size.Store(sizeBytes)
		_, end := blocksOf(0, sizeBytes)
		d.damaged.remove(blockRange{end, maxBlocks})
	}
	return err
}
