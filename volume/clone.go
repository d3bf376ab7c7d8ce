package volume

import (
	"cmp"
	"crypto/rand"
	"errors"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/snapshot"
)

// Clone durably makes a volume that starts as a snapshot is. It copies no data.
func (c *Catalog) Clone(fullName, newName string) error {
	return c.CloneWith(fullName, newName, Settings{})
}

// CloneWith is Clone with settings other than the defaults. Of the original's, a clone
// has only the number of replicas.
func (c *Catalog) CloneWith(fullName, newName string, settings Settings) error {
	name, snap, err := SplitName(fullName)
	if err := errors.Join(err, settings.Check()); err != nil {
		return err
	}
	if name == newName {
		return c.withSnapshot(fullName, func(*openVolume, snapshot.Snapshot) error { return errExists(name) })
	}
	if newName < name {
		return c.maintain(newName, func(to *entry) error {
			return c.withVolume(name, func(from *openVolume) error { return c.clone(from.head(), snap, to, settings) })
		})
	}
	return c.withVolume(name, func(from *openVolume) error {
		return c.maintain(newName, func(to *entry) error { return c.clone(from.head(), snap, to, settings) })
	})
}

func (c *Catalog) clone(from *disk.Disk, snap string, to *entry, settings Settings) error {
	m := from.Meta()
	s, err := snapshotIn(m, from.Name(), snap)
	if err != nil {
		return err
	}
	if err := c.refuseTaken(to); err != nil {
		return err
	}
	path, base := m.Path(s.Seq), snapshot.Base{Volume: from.Name(), Seq: s.Seq, Pin: rand.Text(), Snapshot: snap, Depth: 1, LiveBytes: s.LiveBytes}
	if path.Base != nil {
		base.Depth += path.Base.Depth
	}
	if base.Depth > disk.MaxCloneDepth || len(m.Pins) >= MaxSnapshots {
		return because(ErrInvalid, "a volume may have %d clones, and they may be %d deep: copy the snapshot to a new volume instead",
			MaxSnapshots, disk.MaxCloneDepth)
	}

	// The pin comes first. If the clone never does, releasePins finds that out.
	if err := from.AddPin(snapshot.Pin{ID: base.Pin, Volume: to.Name, Seq: s.Seq}); err != nil {
		return named(from.Name(), err)
	}
	settings.Replicas = cmp.Or(settings.Replicas, new(from.Set().Replicas()))
	err = c.create(to, snapshot.Branch{Base: &base, SizeBytes: path.SizeBytes}, settings)
	if errors.Is(err, ErrElsewhere) { // which must not send the caller there
		return because(ErrExists, "another server holds data under the name %q: choose another name", to.Name)
	} else if err != nil {
		c.lookAtPins()
		return err
	}
	// A new owner might have released the pin before the clone existed.
	if err := from.Set().Check(); err != nil {
		return named(from.Name(), errors.Join(err, errors.New("the clone may be unusable: delete it and try again")))
	}
	return nil
}
