package disk

import (
	"maps"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/snapshot"
)

// Usage is who keeps the blocks in a directory. The manifest has a recent copy, for
// the quotas of other servers.
type Usage struct {
	// HeadBytes is what the volume itself sees, leaving out what it has inherited.
	HeadBytes int64 `json:"head_bytes,omitempty"`
	// SnapshotBytes is stored only for snapshots and clones, and HistoryBytes only for the history.
	SnapshotBytes int64 `json:"snapshot_bytes,omitempty"`
	HistoryBytes  int64 `json:"history_bytes,omitempty"`
	// LentBytes is the part of SnapshotBytes that only clones and exports keep. Lent
	// says how much of that each of their states sees.
	LentBytes int64            `json:"lent_bytes,omitempty"`
	Lent      map[uint64]int64 `json:"lent,omitempty"`
}

// supersededBytes is what the head does not see and is not known to be dead. The caller holds x.mu.
func (x *index) supersededBytes() int64 {
	n := -int64(x.ownBlocks)
	for _, f := range x.files.byFile {
		n += f.blocks - f.deadBlocks
	}
	return max(n, 0) * blocks.Size
}

// resumeUsage has a disk that is being opened go by the saved figures until its first census.
func (x *index) resumeUsage(saved Usage) {
	if x.keptPossibly == 0 { // so there is nothing to count
		x.census.counted = true
		return
	}
	x.census.tally = tally{
		historyBlocks: uint64(max(saved.HistoryBytes, 0) / blocks.Size), lentBytes: saved.LentBytes, lent: saved.Lent,
		historyFloorBytes: x.supersededBytes(),
	}
}

// usage returns the present figures. The caller holds index.mu.
func (d *Disk) usage() Usage {
	kept, u := d.index.supersededBytes(), Usage{HeadBytes: blocks.Bytes(d.index.ownBlocks)}
	if d.index.keepsHistory() {
		u.HistoryBytes = min(kept, blocks.Bytes(d.index.census.historyBlocks))
	}
	if len(d.Meta().Snapshots)+len(d.Meta().Pins) > 0 {
		u.SnapshotBytes = kept - u.HistoryBytes
		u.LentBytes, u.Lent = min(d.index.census.lentBytes, u.SnapshotBytes), d.index.census.lent
	}
	return u
}

// unsavedUsage returns the figures that the manifest should have, and whether it has others.
func (d *Disk) unsavedUsage() (u Usage, differs bool) {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	m := d.Meta()
	if (m.Owner == "" && len(m.Pins) == 0) || !d.index.census.counted {
		return m.Usage, false // no quota needs them, or they are not known yet
	}
	if u = d.usage(); m.Path(snapshot.Open).Base == nil {
		u.HeadBytes = 0 // quotas need it only for a clone, and every write would change the manifest
	}
	was := m.Usage
	return u, u.HeadBytes != was.HeadBytes || u.SnapshotBytes != was.SnapshotBytes || u.HistoryBytes != was.HistoryBytes ||
		u.LentBytes != was.LentBytes || !maps.Equal(u.Lent, was.Lent)
}

// SaveUsage brings the manifest's figures up to date. If that fails, the next call tries again.
func (d *Disk) SaveUsage() {
	if u, differs := d.unsavedUsage(); differs {
		d.trySaving("the figures for quotas", func(m *Meta) { m.Usage = u })
	}
}
