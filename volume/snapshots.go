package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/varve-storage/varve/snapshot"
)

// MaxSnapshots bounds the snapshots of one volume, and its direct clones too.
const MaxSnapshots = 10000

// Snapshot describes a volume as it was at one instant.
type Snapshot struct {
	// Name is NAME@SNAP.
	Name      string
	Time      time.Time
	SizeBytes int64
	// UniqueBytes is the data that deleting the snapshot would free. Only Snapshots
	// fills it in.
	UniqueBytes int64
}

func describeSnapshot(name string, l snapshot.Lineage, s snapshot.Snapshot) Snapshot {
	return Snapshot{Name: name + "@" + s.Name, Time: s.Time, SizeBytes: l.Path(s.Seq).SizeBytes}
}

// CreateSnapshot commits a volume and durably gives its state a name, NAME@SNAP. It
// copies no data, and clients go on writing meanwhile.
func (c *Catalog) CreateSnapshot(fullName string) (Snapshot, error) {
	return c.createSnapshot(fullName, snapshot.Snapshot{Kind: snapshot.Manual})
}

// createSnapshot takes a snapshot that has the Kind and User of s.
func (c *Catalog) createSnapshot(fullName string, s snapshot.Snapshot) (made Snapshot, err error) {
	err = c.withSnapshotName(fullName, func(e *entry, snap string) (err error) {
		made, err = e.disk.addSnapshot(snap, func(meta) (_ snapshot.Snapshot, err error) {
			s.Time = c.shared.now().Wall
			s.Seq, _, err = e.disk.capture(false)
			return s, err
		})
		return err
	})
	return made, err
}

// CreateSnapshotAt is CreateSnapshot for the last commit at or before a time in the
// volume's history window. It refuses a time that a step of the clock has made ambiguous.
func (c *Catalog) CreateSnapshotAt(fullName string, at time.Time) (Snapshot, error) {
	if at.IsZero() {
		at = at.Add(1) // which is as far outside the window, and is not taken for an age
	}
	return c.CreateSnapshotAsOf(fullName, PointInTime{Time: at})
}

// PointInTime is a moment in a volume's history.
type PointInTime struct {
	// Time is by the wall clock. If it is zero, the moment is Age before the call, which
	// steps of the clock do not affect.
	Time time.Time
	Age  time.Duration
	// ClockSkew is how far this machine's clock is ahead of the clock of whoever names
	// the moment. A moment for which the two clocks give different commits is refused.
	ClockSkew time.Duration
}

// CreateSnapshotAsOf is CreateSnapshotAt for a moment that may also be given as an age.
func (c *Catalog) CreateSnapshotAsOf(fullName string, when PointInTime) (made Snapshot, err error) {
	asked := c.shared.now()
	shown := when.Time.UTC().Round(0)
	if when.Time.IsZero() {
		shown = asked.Wall.Add(-when.Age)
	}
	err = c.withSnapshotName(fullName, func(e *entry, snap string) error {
		d := e.disk
		if d.currentMeta().History.Window == 0 {
			return d.named(because(ErrInvalid, "it keeps no history: leave the time out, or set --history for the future"))
		}
		d.mu.Lock()
		when.Age += max(c.shared.now().Uptime()-asked.Uptime(), 0)
		now := d.now()
		timeline := d.clock.timeline
		d.mu.Unlock()
		if err := d.settle(); err != nil {
			return d.named(err)
		}
		return d.compactor.Exclusively(context.Background(), func() error {
			_, batches, err := d.drained()
			if err != nil {
				return d.named(err)
			}
			made, err = d.addSnapshot(snap, func(m meta) (snapshot.Snapshot, error) {
				seq, err := m.Commits(batches).Find(snapshot.Moment(when), m.History, timeline, now)
				if err != nil {
					err = because(ErrInvalid, "%v", err)
				}
				return snapshot.Snapshot{Seq: seq, Time: shown}, err
			})
			return err
		})
	})
	return made, err
}

func (c *Catalog) withSnapshotName(fullName string, f func(e *entry, snap string) error) error {
	name, snap, err := SplitName(fullName)
	if err != nil {
		return err
	}
	return c.withVolume(name, func(e *entry) error { return f(e, snap) })
}

// withSnapshot is withVolume for a snapshot that must exist.
func (c *Catalog) withSnapshot(fullName string, f func(*entry, snapshot.Snapshot) error) error {
	return c.withSnapshotName(fullName, func(e *entry, snap string) error {
		s, err := e.disk.currentMeta().snapshot(e.name, snap)
		if err != nil {
			return err
		}
		return f(e, s)
	})
}

// refuseSnapshot returns an error unless a snapshot of that name can be added.
func (m meta) refuseSnapshot(name, snap string) error {
	if m.Find(snap) >= 0 {
		return because(ErrExists, "snapshot %q already exists: choose another name, or delete it first", name+"@"+snap)
	} else if len(m.Snapshots) >= MaxSnapshots {
		return because(ErrInvalid, "volume %q has %d snapshots, which is the limit: delete some first", name, MaxSnapshots)
	}
	return nil
}

// addSnapshot keeps the snapshots in the order of their states, which no clock can upset.
func (m *meta) addSnapshot(s snapshot.Snapshot) {
	m.Snapshots = append(m.Snapshots, s)
	slices.SortStableFunc(m.Snapshots, func(a, b snapshot.Snapshot) int { return cmp.Compare(a.Seq, b.Seq) })
}

// addSnapshot names the state that choose returns. The caller has the entry's turn.
func (d *disk) addSnapshot(snap string, choose func(meta) (snapshot.Snapshot, error)) (made Snapshot, err error) {
	if err := d.currentMeta().refuseSnapshot(d.name, snap); err != nil {
		return made, err
	}
	err = d.editMeta(func(m *meta) error {
		s, err := choose(*m)
		s.Name, s.ID = snap, rand.Text()
		m.addSnapshot(s)
		made = describeSnapshot(d.name, m.Lineage, s)
		return err
	})
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.census.due = true // for what was kept meanwhile
		return Snapshot{}, d.named(err)
	}
	return made, nil
}

// Snapshot describes one snapshot, whichever server owns its volume.
func (c *Catalog) Snapshot(fullName string) (Snapshot, error) {
	name, m, s, err := c.findSnapshot(fullName)
	return describeSnapshot(name, m.Lineage, s), err
}

func (c *Catalog) findSnapshot(fullName string) (name string, m meta, s snapshot.Snapshot, err error) {
	name, snap, err := SplitName(fullName)
	if err == nil {
		m, err = c.metaOf(name)
	}
	if err == nil {
		s, err = m.snapshot(name, snap)
	}
	return name, m, s, err
}

// Snapshots describes a volume's snapshots, oldest first. It takes time in
// proportion to the volume's index.
func (c *Catalog) Snapshots(ctx context.Context, name string) (list []Snapshot, err error) {
	d, err := c.openDisk(name)
	if err != nil || len(d.currentMeta().Snapshots) == 0 {
		return nil, err
	}
	_ = d.settle() // failing that, the figures leave the cached writes out
	err = d.compactor.Exclusively(ctx, func() error {
		lineage, found, err := d.takeCensus(ctx)
		for i, blocks := range found.OnlyBlocks {
			list = append(list, describeSnapshot(name, lineage, lineage.Snapshots[i]))
			list[i].UniqueBytes = offsetOf(blocks)
		}
		return err
	})
	return list, d.named(d.orClosed(err))
}

// DeleteSnapshot durably removes a snapshot that has no open handle. Its clones stay whole.
func (c *Catalog) DeleteSnapshot(fullName string) error {
	return c.withSnapshot(fullName, func(e *entry, s snapshot.Snapshot) error {
		if view := e.views[s.Name]; view != nil {
			if err := c.refuseAttached(e, view, "disconnect its clients first"); err != nil {
				return err
			}
			c.closeView(e, s.Name, ErrClosed)
		}
		return e.disk.named(e.disk.letGo(func(m *meta) error {
			i := m.Find(s.Name)
			m.Snapshots = slices.Delete(m.Snapshots, i, i+1)
			return nil
		}))
	})
}

const forceRemedy = "disconnect its clients first, or add --force"

// Restore durably gives a volume the content and size of one of its snapshots. All
// snapshots stay. It refuses a volume with open handles, unless force ends them.
func (c *Catalog) Restore(fullName string, force bool) error {
	return c.withSnapshot(fullName, func(e *entry, s snapshot.Snapshot) error {
		if err := c.refuseAttached(e, e.disk, forceRemedy); err != nil && !force {
			return err
		}
		// Nothing is given up before the store has shown that it takes writes.
		d := e.disk
		if err := d.settle(); err != nil {
			return d.named(err)
		}
		if err := c.closeHead(e, true, because(ErrClosed, "it has been restored")); err != nil {
			return d.named(err)
		}
		d.mu.Lock()
		now := d.now()
		d.mu.Unlock()
		return c.reload(e, func(m *meta, seq uint64) error {
			m.Epoch = rand.Text()
			m.Start(snapshot.Branch{First: seq, From: s.Seq, SizeBytes: m.Path(s.Seq).SizeBytes, Time: now})
			return nil
		})
	})
}
