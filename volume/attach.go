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
	err = c.withVolume(name, func(o *openVolume) (err error) {
		m, access := o.head().Meta(), OwnerAccess
		if user != "" {
			access = sharingOf(m).Access(user)
		}
		if access == NoAccess {
			return notFound(name)
		}
		handle := &Volume{volume: o, disk: o.head(), client: client, user: user, readOnly: access == ReadAccess || snap != "", done: make(chan struct{})}
		if snap != "" {
			if handle.snapshot, err = snapshotIn(m, name, snap); err == nil {
				handle.disk, err = o.openSnapshot(m, handle.snapshot)
			}
			if err != nil {
				return err
			}
		}
		v, handle.epoch = handle, cmp.Or(handle.snapshot.ID, m.Epoch)
		o.entry.Hold()
		o.mu.Lock()
		defer o.mu.Unlock()
		o.handles = append(o.handles, v)
		return nil
	})
	return v, err
}

// openSnapshot returns a snapshot's disk. That stays open for a while after its last client, as
// an NBD handshake asks for an export more than once. The caller has the entry locked.
func (o *openVolume) openSnapshot(m disk.Meta, s snapshot.Snapshot) (*disk.Disk, error) {
	if d := o.snapshots[s.Name]; d != nil {
		return d, nil
	}
	o.closeIdleSnapshots()
	d, err := disk.OpenSnapshot(o.name, m, s, o.catalog.disks, &o.traffic)
	if err != nil {
		return nil, named(o.name, err)
	}
	o.snapshots[s.Name] = d
	return d, nil
}

// closeIdleSnapshots closes those that have no handle. The caller has the entry locked.
func (o *openVolume) closeIdleSnapshots() {
	for snap, d := range o.snapshots {
		if len(o.clients(d)) == 0 {
			o.closeSnapshot(snap, ErrClosed)
		}
	}
}

// closeSnapshot closes one that is open, and its handles get cause. The caller has the entry locked.
func (o *openVolume) closeSnapshot(snap string, cause error) {
	o.evict(o.snapshots[snap], cause)
	_ = o.snapshots[snap].Close(false) // a snapshot has nothing to write
	delete(o.snapshots, snap)
}

// attached returns the handles on the volume and on its snapshots.
func (o *openVolume) attached() []*Volume {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.handles)
}

// clients names the handles on a disk, or on the volume and all its snapshots if d is nil.
func (o *openVolume) clients(d *disk.Disk) (clients []string) {
	for _, v := range o.attached() {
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
func (o *openVolume) refuseAttached(d *disk.Disk, advice string) error {
	clients, name := o.clients(d), o.name
	if len(clients) == 0 {
		return nil
	}
	if d != nil {
		name = d.Name()
	}
	return fmt.Errorf("volume %q is %w to %s: %s", name, ErrAttached, strings.Join(clients, ", "), advice)
}

// evict ends the handles on a disk.
func (o *openVolume) evict(d *disk.Disk, cause error) {
	o.evictIf(cause, func(v *Volume) bool { return v.disk == d })
}

func (o *openVolume) evictIf(cause error, unwanted func(*Volume) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.handles = slices.DeleteFunc(o.handles, func(v *Volume) bool {
		if !unwanted(v) {
			return false
		}
		v.end(cause)
		o.entry.Release()
		return true
	})
}

func (o *openVolume) detach(v *Volume) {
	o.evictIf(ErrClosed, func(other *Volume) bool { return other == v })
}
