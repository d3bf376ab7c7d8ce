package disk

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

// MaxCloneDepth bounds a chain of clones of clones.
const MaxCloneDepth = 256

// errMoved means that compaction has moved what was to be read.
var errMoved = errors.New("the data keeps moving")

// base is a directory that a disk reads and does not own: that of the snapshot that
// it shows, or of one that it was cloned from. Its owner, which may be another
// server, compacts it at will.
type base struct {
	snapshot.Base

	mu     sync.Mutex // guards mirror
	mirror *fileset.Mirror
	// followed is how often the base's owner had replaced files when the mirror was last
	// brought up to date. It is kept only if that owner is this server.
	followed atomic.Uint64
}

// loadBases fills the empty index with a state of another directory, and with all
// that lies under it. For a snapshot, Pin is its ID.
func (d *Disk) loadBases(from *snapshot.Base) error {
	if from == nil {
		return nil
	}
	if len(d.bases) > MaxCloneDepth {
		return Because(datafile.ErrDamaged, "the clones form a circle")
	}
	b := &base{Base: *from, mirror: fileset.NewMirror(d.shared.Dir(from.Volume), from.Seq, d.logger)}
	d.bases = append(d.bases, b)
	var path snapshot.Path
	var batches []fileset.Stored
	err := b.mirror.Refresh(func(encoded json.RawMessage, added []fileset.Stored) error {
		m, err := b.meta(encoded)
		path, batches = m.Path(from.Seq), added
		return err
	})
	if errors.Is(err, fileset.ErrAbsent) {
		err = Because(datafile.ErrDamaged, "it is no longer stored")
	}
	if err != nil {
		return fmt.Errorf("read the data of %s@%s: %w", from.Volume, from.Snapshot, err)
	}
	if err := d.loadBases(path.Base); err != nil {
		return err
	}
	d.index.Load(d.index.replaced, func() {
		for _, stored := range batches {
			if path.Sees(stored.Seq) {
				d.index.install(stored, b, true)
			}
		}
	})
	return nil
}

// meta decodes the directory's description, which must still keep the state.
func (b *base) meta(encoded json.RawMessage) (Meta, error) {
	m, err := DecodeMeta(encoded)
	if err == nil && !slices.ContainsFunc(m.Pins, func(p snapshot.Pin) bool { return p.ID == b.Pin && p.Seq == b.Seq }) &&
		!slices.ContainsFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.ID == b.Pin && s.Seq == b.Seq }) {
		err = fileset.ErrAbsent
	}
	return m, err
}

// follow moves the index to the files that compaction has made in a base.
func (d *Disk) follow(b *base) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.mirror == nil {
		return ErrClosed
	}
	return b.mirror.Refresh(func(encoded json.RawMessage, added []fileset.Stored) error {
		if _, err := b.meta(encoded); err != nil {
			return err
		}
		d.index.mu.Lock()
		defer d.index.mu.Unlock()
		steps := 0
		for _, stored := range added {
			to := d.index.file(stored.File, b)
			for run, offset := range stored.Runs() {
				if d.index.yield(&steps); run.Kind == datafile.Written {
					d.index.relocate(to, stored.Seq, datafile.Placed{Run: run, Offset: offset})
				}
			}
		}
		return nil
	})
}

// moved reports whether a read failed only because the file has been replaced.
func (d *Disk) moved(f *storedFile) bool {
	if f.base != nil && !f.Retired() {
		if err := d.follow(f.base); err != nil && !errors.Is(err, ErrClosed) {
			d.logger.Warn("cannot read the file list of a base", "base", f.base.Volume, "error", err)
		}
	}
	return f.Retired()
}

// FollowBases lets go of the files that have been removed from the bases. Their space may not
// come back while they are open.
func (d *Disk) FollowBases() {
	for _, b := range d.bases {
		_ = d.follow(b) // a read that needs it tries again, and reports it
	}
}

// FollowCompacted is FollowBases for the bases that this server has compacted since it was
// last called, and costs no I/O for the rest. Owner returns a volume if it is open, or else nil.
func (d *Disk) FollowCompacted(owner func(volume string) *Disk) {
	for _, b := range d.bases {
		if o := owner(b.Volume); o != nil {
			if n := o.set.Replacements(); n != b.followed.Load() {
				_ = d.follow(b) // FollowBases tries again
				b.followed.Store(n)
			}
		}
	}
}

func (d *Disk) closeBases() {
	for _, b := range d.bases {
		b.mu.Lock()
		if b.mirror != nil {
			b.mirror.Close()
			b.mirror = nil
		}
		b.mu.Unlock()
	}
}
