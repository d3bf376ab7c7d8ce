package volume

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/snapshot"
)

// Attach opens a handle on a volume, or a read-only one on a snapshot NAME@SNAP.
// Info lists client until the handle is closed.
func (c *Catalog) Attach(name, client string) (*Volume, error) { return c.AttachAs(name, client, "") }

// AttachAs is Attach for a user, or for one who may do anything if that is empty. A
// volume that the user may not read is not found; one that the user may only read gives
// a read-only handle.
func (c *Catalog) AttachAs(name, client, user string) (v *Volume, err error) {
	var snap string
	if strings.Contains(name, "@") {
		if name, snap, err = SplitName(name); err != nil {
			return nil, err
		}
	}
	if user != "" { // who must not cause a takeover, nor learn of the owner
		if sharing, err := c.Sharing(name); err != nil || sharing.Access(user) == NoAccess {
			return nil, notFound(name)
		}
	}
	err = c.withVolume(name, func(e *entry) (err error) {
		m, access := e.disk.Meta(), OwnerAccess
		if user != "" {
			access = sharingOf(m).Access(user)
		}
		if access == NoAccess {
			return notFound(name)
		}
		handle := &Volume{catalog: c, entry: e, disk: e.disk, client: client, user: user, readOnly: access == ReadAccess || snap != "", done: make(chan struct{})}
		if snap != "" {
			if handle.snapshot, err = snapshotIn(m, name, snap); err == nil {
				handle.disk, err = c.view(e, m, handle.snapshot)
			}
			if err != nil {
				return err
			}
		}
		v, handle.epoch = handle, cmp.Or(handle.snapshot.ID, m.Epoch)
		c.mu.Lock()
		defer c.mu.Unlock()
		e.handles = append(e.handles, v)
		return nil
	})
	return v, err
}

// view returns an open snapshot. It stays open for a while after its last client, as
// an NBD handshake asks for an export more than once.
func (c *Catalog) view(e *entry, m disk.Meta, s snapshot.Snapshot) (*disk.Disk, error) {
	if d := e.views[s.Name]; d != nil {
		return d, nil
	}
	c.closeIdleViews(e)
	d, err := disk.OpenSnapshot(e.name, m, s, c.shared.Shared, &e.traffic)
	if err != nil {
		return nil, named(e.name, err)
	}
	e.views[s.Name] = d
	return d, nil
}

func (c *Catalog) closeIdleViews(e *entry) {
	for snap, d := range e.views {
		if len(c.clients(e, d)) == 0 {
			c.closeView(e, snap, ErrClosed)
		}
	}
}

func (c *Catalog) closeViews(e *entry, cause error) {
	for snap := range e.views {
		c.closeView(e, snap, cause)
	}
}

func (c *Catalog) closeView(e *entry, snap string, cause error) {
	if d := e.views[snap]; d != nil {
		c.evict(e, d, cause)
		_ = d.Close(false) // a snapshot has nothing to write
		delete(e.views, snap)
	}
}

// clients names the handles on a disk, or on all of an entry's if d is nil.
func (c *Catalog) clients(e *entry, d *disk.Disk) (clients []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, v := range e.handles {
		switch {
		case d != nil && v.disk != d:
		case d == nil && v.disk.IsSnapshot():
			clients = append(clients, v.client+" (on "+v.disk.Name()+")")
		default:
			clients = append(clients, v.client)
		}
	}
	return clients
}

// refuseAttached returns an error that names the clients, if there are any.
func (c *Catalog) refuseAttached(e *entry, d *disk.Disk, remedy string) error {
	clients, name := c.clients(e, d), e.name
	if len(clients) == 0 {
		return nil
	}
	if d != nil {
		name = d.Name()
	}
	return fmt.Errorf("volume %q is %w to %s: %s", name, ErrAttached, strings.Join(clients, ", "), remedy)
}

// evict ends the handles on a disk.
func (c *Catalog) evict(e *entry, d *disk.Disk, cause error) {
	c.evictIf(e, cause, func(v *Volume) bool { return v.disk == d })
}

func (c *Catalog) evictIf(e *entry, cause error, unwanted func(*Volume) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.handles = slices.DeleteFunc(e.handles, func(v *Volume) bool {
		if !unwanted(v) {
			return false
		}
		v.end(cause)
		return true
	})
}

func (c *Catalog) detach(v *Volume) {
	c.evictIf(v.entry, ErrClosed, func(other *Volume) bool { return other == v })
}
