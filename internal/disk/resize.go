package disk

import (
	"crypto/rand"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/writecache"
	"github.com/varve-storage/varve/snapshot"
)

// Resize durably changes the volume's size. New space reads as zeros. Calls must not overlap,
// and no client may write while the volume shrinks.
func (d *Disk) Resize(sizeBytes int64) error {
	switch old := d.Size(); {
	case sizeBytes > old:
		return d.grow(old, sizeBytes)
	case sizeBytes < old:
		return d.shrink(old, sizeBytes)
	}
	return nil
}

// trimPastEnd trims the bytes [from, to), which may lie beyond the end of the volume.
func (d *Disk) trimPastEnd(from, to int64) error {
	return d.cache.Change(nil, from, to-from, writecache.Wait|writecache.PastEnd)
}

// grow clears the new space before anybody can see it: a shrink, here or in a
// base, may have left data there.
func (d *Disk) grow(old, sizeBytes int64) error {
	_, end := blocks.Of(0, sizeBytes)
	if err := d.trimPastEnd(old, blocks.Bytes(end)); err != nil {
		return err
	}
	return d.setSize(sizeBytes)
}

func (d *Disk) shrink(old, sizeBytes int64) error {
	if err := d.setSize(sizeBytes); err != nil {
		return err
	}
	_, first := blocks.Of(0, sizeBytes)
	if _, end := blocks.Of(0, old); first < end {
		// The trim only frees the space, or has snapshots counted as keeping it. If it fails,
		// it is made when the volume is next opened.
		if d.trimPastEnd(blocks.Bytes(first), blocks.Bytes(end)) == nil {
			_ = d.cache.Drain()
		}
	}
	return nil
}

// setSize commits the disk, and starts a branch that differs only in its size.
func (d *Disk) setSize(sizeBytes int64) error {
	if err := d.cache.Drain(); err != nil {
		return err
	}
	err := d.editMeta(func(m *Meta) error {
		if sizeBytes < d.Size() {
			m.Epoch = rand.Text()
		}
		seq, now := d.stamper.next(1)
		m.Start(snapshot.Branch{First: seq, From: seq - 1, SizeBytes: sizeBytes, Time: now})
		return nil
	})
	if err == nil {
		_, end := blocks.Of(0, sizeBytes)
		backing{d}.Overwritten(blocks.Range{First: end, End: maxBlocks}) // first, so that no damage lies beyond the end
		d.cache.SetSize(sizeBytes)
	}
	return err
}
