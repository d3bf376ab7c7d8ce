package volume

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// Create durably makes a volume that reads as zeros and takes no space.
func (c *Catalog) Create(name string, sizeBytes int64) error {
	return c.CreateWith(name, sizeBytes, Settings{})
}

// CreateWith is Create with settings other than the defaults.
func (c *Catalog) CreateWith(name string, sizeBytes int64, settings Settings) error {
	if err := errors.Join(CheckSize(sizeBytes), settings.Check()); err != nil {
		return err
	}
	return c.with(name, func(e *entry) error {
		if err := c.refuseTaken(e); err != nil {
			return err
		}
		if err := c.create(e, snapshot.Branch{SizeBytes: sizeBytes}, settings); err != nil {
			return err
		}
		return c.load(e)
	})
}

// peek reads what a directory says of itself, whoever owns it.
func (c *Catalog) peek(name string) (disk.Meta, fileset.Peeked, error) {
	p, err := fileset.Peek(c.shared.store.View(volumePath(name)))
	if err != nil {
		return disk.Meta{}, p, err
	}
	m, err := disk.DecodeMeta(p.Meta)
	return m, p, err
}

func errExists(name string) error {
	return fmt.Errorf("volume %q %w: choose another name, or delete it first", name, ErrExists)
}

// refuseTaken tells that a name is in use without taking its volume over.
func (c *Catalog) refuseTaken(e *entry) error {
	if m, _, err := c.peek(e.name); errors.Is(err, ErrDamaged) || (err == nil && m.Exists()) {
		return errExists(e.name)
	}
	return nil
}

// create starts a volume at root. It need not leave it loaded.
func (c *Catalog) create(e *entry, root snapshot.Branch, settings Settings) error {
	root.First, root.Time = 1, c.shared.Now().Wall
	switch err := c.load(e); {
	case errors.Is(err, fileset.ErrAbsent):
		var m disk.Meta
		if err := m.Begin(root, settings.apply); err != nil {
			return err
		}
		return c.createDirectory(e, m, settings)
	case err != nil:
		return err
	case e.disk.Meta().Exists(), foreignTo(e.disk.Meta(), settings.Owner):
		return errExists(e.name)
	}
	// Clones still need what a deleted volume of that name has left.
	replicas := 0
	assign(&replicas, settings.Replicas)
	if err := e.disk.SetReplicas(max(replicas, e.disk.Replicas())); err != nil {
		return named(e.name, err)
	}
	_ = c.closeHead(e, false, ErrClosed) // it has nothing to write
	return c.reload(e, func(m *disk.Meta, seq uint64) error {
		root.First = seq
		return m.Begin(root, settings.apply)
	})
}

func (c *Catalog) createDirectory(e *entry, m disk.Meta, settings Settings) error {
	encoded, err := json.Marshal(m)
	if err != nil {
		return err
	}
	dir, err := c.node.Acquire(volumePath(e.name))
	if err != nil {
		return named(e.name, err)
	}
	if names, err := dir.List(); err != nil || len(names) > 0 {
		return named(e.name, errors.Join(errors.New("its directory is not known to be empty: try again"), err))
	}
	replicas := 0
	assign(&replicas, settings.Replicas)
	set, err := fileset.Create(dir, encoded, replicas, c.shared.Logger)
	if err != nil {
		_ = fileset.Delete(dir) // what stays is a whole volume or is cleared later
		return named(e.name, err)
	}
	set.Close()
	return nil
}
