package volume

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// meta is a volume's description in its manifest. A directory whose volume has been
// deleted stays, with no head, for as long as clones need it.
type meta struct {
	Created time.Time `json:"created"`
	// Epoch is random, and changes whenever the content does other than by clients.
	Epoch string `json:"epoch"`
	snapshot.Lineage
	// Timeline is set while history is kept.
	Timeline snapshot.Timeline `json:"timeline,omitempty"`
	Sharing
	Limits   Limits   `json:"limits,omitzero"`
	Schedule Schedule `json:"schedule,omitzero"`
	// OverQuota pauses the schedule.
	OverQuota bool  `json:"over_quota,omitempty"`
	Usage     usage `json:"usage,omitzero"`
	// Scrubbed is when a check last found nothing lost.
	Scrubbed time.Time `json:"scrubbed,omitzero"`
}

func decodeMeta(encoded json.RawMessage) (m meta, err error) {
	if err = json.Unmarshal(encoded, &m); err == nil {
		err = m.Check()
	}
	for _, b := range m.Branches {
		if err == nil {
			err = CheckSize(b.SizeBytes)
		}
	}
	if err != nil {
		return meta{}, because(ErrDamaged, "the manifest makes no sense: %v", err)
	}
	return m, nil
}

func (m meta) exists() bool {
	_, ok := m.Head()
	return ok
}

func (m meta) snapshot(name, snap string) (snapshot.Snapshot, error) {
	if i := m.Find(snap); i >= 0 {
		return m.Snapshots[i], nil
	}
	return snapshot.Snapshot{}, because(ErrNotFound, "no such snapshot %q: check the name against the list of snapshots of %s", name+"@"+snap, name)
}

// edit durably replaces m with what change makes of a copy. It lists the drafts in the
// same step, or discards them.
func (m meta) edit(set *fileset.Set, change func(*meta) error, drafts ...*fileset.File) (meta, error) {
	m.Lineage = m.Clone()
	err := change(&m)
	var encoded []byte
	if err == nil {
		m.Prune(nil)
		encoded, err = json.Marshal(m)
	}
	if err == nil {
		_, err = decodeMeta(encoded) // never store what could not be opened
	}
	if err != nil || string(encoded) == string(set.Meta()) {
		set.Discard(drafts...)
	} else if err = set.SetMeta(encoded, drafts...); err != nil {
		err = fmt.Errorf("save the manifest: %w", err)
	}
	return m, err
}

// editMeta is edit for an open disk, whose head must go on seeing what it sees.
// No two calls of change overlap.
func (d *disk) editMeta(change func(*meta) error, drafts ...*fileset.File) error {
	d.metaMu.Lock()
	defer d.metaMu.Unlock()
	m, err := d.meta.edit(d.set, func(m *meta) error {
		err := change(m)
		m.Timeline = d.timelineFor(m.History)
		return err
	}, drafts...)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		d.meta = m
	}
	d.keptSurely, d.keptPossibly = d.meta.Kept()
	return err
}

// letGo is editMeta for a change after which fewer states are kept.
func (d *disk) letGo(change func(*meta) error) error {
	if err := d.editMeta(change); err != nil {
		return err
	}
	d.mu.Lock()
	d.census.due = true
	d.mu.Unlock()
	d.compactor.Wake()
	return nil
}

func (d *disk) currentMeta() meta {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.meta
}

// capture commits the disk as it is now, and returns that state's number and time.
// That state is kept until editMeta, which must be the caller, returns; and every
// later one too if all is set.
func (d *disk) capture(all bool) (uint64, time.Time, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.freeze()
	head, _ := d.meta.Head()
	seq := max(head.First, d.drain.seq)
	if n := len(d.frozen); n > 0 {
		seq = max(seq, d.frozen[n-1].seq)
	}
	// Only possibly, as it does not see what its own batches are about to replace.
	if d.keptPossibly = max(d.keptPossibly, seq); all {
		d.keptPossibly = snapshot.Open
	}
	return seq, d.now(), d.drainAll()
}
