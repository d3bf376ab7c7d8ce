package volume

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// maxCloneDepth bounds a chain of clones of clones.
const maxCloneDepth = 256

// errMoved means that compaction has moved what was to be read.
var errMoved = errors.New("the data keeps moving")

// base is a directory that a disk reads and does not own: that of the snapshot that
// it shows, or of one that it was cloned from. Its owner, which may be another
// server, compacts it at will.
type base struct {
	snapshot.Base

	mu     sync.Mutex // guards mirror. It comes before the disk's mu.
	mirror *fileset.Mirror
	// followed is the Replacements of the owner's set, if this server has that open, before
	// the mirror last followed it.
	followed atomic.Uint64
}

// loadBases fills the empty index with a state of another directory, and with all
// that lies under it. For a snapshot, Pin is its ID.
func (d *disk) loadBases(from *snapshot.Base) error {
	if from == nil {
		return nil
	}
	if len(d.bases) > maxCloneDepth {
		return because(ErrDamaged, "the clones form a circle")
	}
	b := &base{Base: *from, mirror: fileset.NewMirror(d.shared.store.View(volumePath(from.Volume)), from.Seq, d.logger)}
	d.bases = append(d.bases, b)
	var path snapshot.Path
	var batches []fileset.Stored
	err := b.mirror.Refresh(func(encoded json.RawMessage, added []fileset.Stored) error {
		m, err := b.meta(encoded)
		path, batches = m.Path(from.Seq), added
		return err
	})
	if errors.Is(err, fileset.ErrAbsent) {
		err = because(ErrDamaged, "it is no longer stored")
	}
	if err != nil {
		return fmt.Errorf("read the data of %s@%s: %w", from.Volume, from.Snapshot, err)
	}
	if err := d.loadBases(path.Base); err != nil {
		return err
	}
	d.index.Load(d.replaced, func() {
		for _, stored := range batches {
			if path.Sees(stored.Seq) {
				d.install(stored, b, true)
			}
		}
	})
	return nil
}

// meta decodes the directory's description, which must still keep the state.
func (b *base) meta(encoded json.RawMessage) (meta, error) {
	m, err := decodeMeta(encoded)
	if err == nil && !slices.ContainsFunc(m.Pins, func(p snapshot.Pin) bool { return p.ID == b.Pin && p.Seq == b.Seq }) &&
		!slices.ContainsFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.ID == b.Pin && s.Seq == b.Seq }) {
		err = fileset.ErrAbsent
	}
	return m, err
}

// follow moves the index to the files that compaction has made in a base.
func (d *disk) follow(b *base) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.mirror == nil {
		return ErrClosed
	}
	return b.mirror.Refresh(func(encoded json.RawMessage, added []fileset.Stored) error {
		if _, err := b.meta(encoded); err != nil {
			return err
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		steps := 0
		for _, stored := range added {
			to := d.file(stored.File, b)
			for run, offset := range stored.Runs() {
				if d.breathe(&steps); run.Kind == datafile.Written {
					d.relocate(to, stored.Seq, datafile.Placed{Run: run, Offset: offset})
				}
			}
		}
		return nil
	})
}

// moved reports whether a read failed only because the file has been replaced.
func (d *disk) moved(f *storedFile) bool {
	if f.base != nil && !f.Retired() {
		if err := d.follow(f.base); err != nil && !errors.Is(err, ErrClosed) {
			d.logger.Warn("cannot read the file list of a base", "base", f.base.Volume, "error", err)
		}
	}
	return f.Retired()
}

// followBases lets go of removed files, whose space may not come back until then.
func (d *disk) followBases() {
	for _, b := range d.bases {
		_ = d.follow(b) // a read that needs it tries again, and reports it
	}
}

// followCompacted is followBases for the bases that this server has compacted since it was
// last called. It costs no I/O for the rest. Those of other servers are left to tidy.
func (c *Catalog) followCompacted() {
	c.mu.Lock()
	var readers []*disk
	for _, e := range c.entries {
		if e.disk != nil && len(e.disk.bases) > 0 {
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
		for _, b := range d.bases {
			if owner := c.loaded(b.Volume); owner != nil {
				if n := owner.set.Replacements(); n != b.followed.Load() {
					_ = d.follow(b) // tidy tries again
					b.followed.Store(n)
				}
			}
		}
	}
}

// releaseRemoved closes what this server still has open of a volume's removed files.
func (c *Catalog) releaseRemoved(name string) {
	_ = c.with(name, func(e *entry) error { // a closing catalog closes them too
		c.closeIdleViews(e)
		return nil
	})
	c.followCompacted()
}

func (d *disk) closeBases() {
	for _, b := range d.bases {
		b.mu.Lock()
		b.mirror.Close()
		b.mirror = nil
		b.mu.Unlock()
	}
}
