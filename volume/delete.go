package volume

import (
	"errors"
	"fmt"
	"slices"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// Delete durably removes a volume that has no open handle, with all its data and
// snapshots. What clones of it see stays stored until they are deleted.
func (c *Catalog) Delete(name string) error {
	defer signal(c.wake)
	return c.with(name, func(e *entry) error {
		switch err := c.loadVolume(e); {
		case errors.Is(err, ErrDamaged):
			if err := c.refuseBase(name); err != nil {
				return err
			}
			return c.erase(e)
		case err != nil:
			return err
		}
		if err := c.refuseAttached(e, nil, "disconnect its clients first"); err != nil {
			return err
		}
		if len(e.disk.Meta().Pins) == 0 {
			return c.erase(e)
		}
		_ = c.unload(e, false, ErrClosed) // its cached writes are not wanted
		return c.reload(e, func(m *disk.Meta, seq uint64) error {
			m.End(seq)
			*m = disk.Meta{Owner: m.Owner, Lineage: snapshot.Lineage{Branches: m.Branches, Pins: m.Pins}}
			return nil
		})
	})
}

// erase removes a directory.
func (c *Catalog) erase(e *entry) error {
	_ = c.unload(e, false, ErrClosed) // its files are about to go
	// Taking it afresh fences whatever still writes there, such as a stream being received.
	dir, err := c.node.Renew(volumePath(e.name), e.dir)
	if err == nil {
		err = fileset.Delete(dir)
	}
	if err != nil {
		return named(e.name, fmt.Errorf("deletion failed, so delete it again: %w", err))
	}
	return nil
}

// refuseBase protects the clones of a volume that is too damaged to tell of them.
func (c *Catalog) refuseBase(name string) error {
	names, err := c.directories()
	for _, other := range names {
		m, _, err := c.peek(other)
		if err != nil && !errors.Is(err, fileset.ErrAbsent) && !errors.Is(err, ErrDamaged) { // those cannot be served anyway
			return named(other, err)
		}
		if other != name && slices.ContainsFunc(m.Branches, func(b snapshot.Branch) bool { return b.Base != nil && b.Base.Volume == name }) {
			return because(ErrDamaged, "volume %q is damaged, and holds data of its clone %q: repair it, or delete the clone first", name, other)
		}
	}
	return err
}

// releasePins lets go of what deleted clones saw, and of a deleted volume's
// directory with the last of them.
func (c *Catalog) releasePins(e *entry) error {
	var released []snapshot.Pin
	for _, pin := range e.disk.Meta().Pins {
		if !c.pinned(pin) {
			released = append(released, pin)
		}
	}
	if len(released) > 0 {
		if err := e.disk.RemovePins(released); err != nil {
			return err
		}
		defer signal(c.wake)
	}
	if len(e.disk.Meta().Branches) == 0 && !e.disk.Receiving() {
		return c.erase(e)
	}
	return nil
}

// pinned reports whether a pin's clone may exist, now or after a crash.
func (c *Catalog) pinned(pin snapshot.Pin) bool {
	m, p, err := c.peek(pin.Volume)
	if errors.Is(err, fileset.ErrAbsent) {
		names, err := c.shared.store.View(volumePath(pin.Volume)).List()
		return err != nil || len(names) > 0
	}
	return err != nil || !p.Final ||
		slices.ContainsFunc(m.Branches, func(b snapshot.Branch) bool { return b.Base != nil && b.Base.Pin == pin.ID })
}
