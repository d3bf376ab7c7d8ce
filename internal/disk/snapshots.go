package disk

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/rewind"
	"github.com/varve-storage/varve/snapshot"
)

// AddSnapshot commits the volume and durably names its state. It takes the Name, Kind and User
// from s, and returns it with the rest filled in. The caller sees to it that the name is free.
func (d *Disk) AddSnapshot(s snapshot.Snapshot) (snapshot.Snapshot, error) {
	err := d.addSnapshot(&s, func(Meta) (err error) {
		s.Time = d.shared.Now().Wall
		s.Seq, _, err = d.capture(false)
		s.LiveBytes = d.liveBytesAt(s.Seq)
		return err
	})
	return s, err
}

// liveBytesAt returns how much data a state that has just been drained has, or 0 if the index has
// moved on since. It lets a clone be described without its index being built.
func (d *Disk) liveBytesAt(seq uint64) int64 {
	if !d.data.mu.TryLock() { // a later batch is being stored
		return 0
	}
	defer d.data.mu.Unlock()
	if d.set.Seq() > seq {
		return 0
	}
	return d.indexedBytes()
}

// AddSnapshotAt is AddSnapshot for the last commit of the history at or before a moment, whose
// age counts back from asked. Its error wraps ErrInvalid if there is none, or if it is ambiguous.
func (d *Disk) AddSnapshotAt(name string, when rewind.Moment, asked clock.Reading) (snapshot.Snapshot, error) {
	s := snapshot.Snapshot{Name: name, Time: when.Time.UTC().Round(0)}
	if when.Time.IsZero() {
		s.Time = asked.Wall.Add(-when.Age)
	}
	when.Age += max(d.shared.Now().Uptime()-asked.Uptime(), 0)
	now, timeline := d.stamper.now()
	if err := d.cache.Drain(); err != nil {
		return s, err
	}
	err := d.compactor.Exclusively(context.Background(), func() error {
		_, batches, err := d.drained()
		if err != nil {
			return err
		}
		return d.addSnapshot(&s, func(m Meta) (err error) {
			if s.Seq, err = rewind.CommitsOf(m.Lineage, batches).Find(when, m.History, timeline, now); err != nil {
				err = Because(ErrInvalid, "%v", err)
			}
			return err
		})
	})
	return s, err
}

// addSnapshot enters s in the meta, once choose has given it a state.
func (d *Disk) addSnapshot(s *snapshot.Snapshot, choose func(Meta) error) error {
	err := d.editMeta(func(m *Meta) error {
		err := choose(*m)
		s.ID = rand.Text()
		m.addSnapshot(*s)
		return err
	})
	if err != nil {
		d.index.askForCensus() // for what was kept meanwhile
	}
	return err
}

// addSnapshot keeps the snapshots in the order of their states, which no clock can upset.
func (m *Meta) addSnapshot(s snapshot.Snapshot) {
	m.Snapshots = append(m.Snapshots, s)
	slices.SortStableFunc(m.Snapshots, func(a, b snapshot.Snapshot) int { return cmp.Compare(a.Seq, b.Seq) })
}

// DeleteSnapshot durably removes the snapshot of that name, if there is one.
func (d *Disk) DeleteSnapshot(name string) error {
	return d.letGo(func(m *Meta) error {
		m.Snapshots = slices.DeleteFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.Name == name })
		return nil
	})
}

// Snapshots takes a census. It returns the lineage that it went by and, for each snapshot of
// that, the data which nothing else keeps.
func (d *Disk) Snapshots(ctx context.Context) (lineage snapshot.Lineage, uniqueBytes []int64, err error) {
	_ = d.cache.Drain() // failing that, the figures leave the cached writes out
	err = d.compactor.Exclusively(ctx, func() (err error) {
		var found snapshot.Census
		lineage, found, err = d.takeCensus(ctx)
		for _, n := range found.OnlyBlocks {
			uniqueBytes = append(uniqueBytes, blocks.Bytes(n))
		}
		return err
	})
	return lineage, uniqueBytes, err
}

// AddPin durably keeps the state of a snapshot for a clone.
func (d *Disk) AddPin(pin snapshot.Pin) error {
	return d.editMeta(func(m *Meta) error {
		m.Pins = append(m.Pins, pin)
		return nil
	})
}

// RemovePins durably lets go of the states of clones.
func (d *Disk) RemovePins(pins []snapshot.Pin) error {
	return d.letGo(func(m *Meta) error {
		m.Pins = slices.DeleteFunc(m.Pins, func(p snapshot.Pin) bool { return slices.Contains(pins, p) })
		return nil
	})
}
