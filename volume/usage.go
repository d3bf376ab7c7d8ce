package volume

import (
	"errors"
	"maps"
	"time"

	"github.com/varve-storage/varve/snapshot"
)

// usage is who keeps the blocks in a directory. The manifest has a recent copy, for
// the quotas of other servers.
type usage struct {
	// HeadBytes is what the volume itself sees, leaving out what it has inherited.
	HeadBytes int64 `json:"head_bytes,omitempty"`
	// These are as in Info.
	SnapshotBytes int64 `json:"snapshot_bytes,omitempty"`
	HistoryBytes  int64 `json:"history_bytes,omitempty"`
	// LentBytes is the part of SnapshotBytes that only clones and exports keep. Lent
	// says how much of that each of their states sees.
	LentBytes int64            `json:"lent_bytes,omitempty"`
	Lent      map[uint64]int64 `json:"lent,omitempty"`
}

// supersededBytes is what the head does not see and is not known to be dead. The caller holds mu.
func (d *disk) supersededBytes() int64 {
	blocks := -int64(d.ownBlocks)
	for _, f := range d.files.byFile {
		blocks += f.blocks - f.deadBlocks
	}
	return max(blocks, 0) * BlockSize
}

// resumeUsage has a disk that is being opened go by the saved figures until its first census.
func (d *disk) resumeUsage() {
	if d.keptPossibly == 0 { // so there is nothing to count
		d.census.counted = true
		return
	}
	saved := d.meta.Usage
	d.census.tally = tally{
		historyBlocks: uint64(max(saved.HistoryBytes, 0) / BlockSize), lentBytes: saved.LentBytes, lent: saved.Lent,
		historyFloorBytes: d.supersededBytes(),
	}
}

// usage returns the present figures. The caller holds mu.
func (d *disk) usage() usage {
	kept, u := d.supersededBytes(), usage{HeadBytes: offsetOf(d.ownBlocks)}
	if d.keepsHistory() {
		u.HistoryBytes = min(kept, offsetOf(d.census.historyBlocks))
	}
	if len(d.meta.Snapshots)+len(d.meta.Pins) > 0 {
		u.SnapshotBytes = kept - u.HistoryBytes
		u.LentBytes, u.Lent = min(d.census.lentBytes, u.SnapshotBytes), d.census.lent
	}
	return u
}

// unsavedUsage returns the figures that the manifest should have, and whether it has others.
func (d *disk) unsavedUsage() (u usage, differs bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := d.meta
	if (m.Owner == "" && len(m.Pins) == 0) || !d.census.counted {
		return m.Usage, false // no quota needs them, or they are not known yet
	}
	if u = d.usage(); m.Path(snapshot.Open).Base == nil {
		u.HeadBytes = 0 // only a clone's matter, and they would have every write change the manifest
	}
	was := m.Usage
	return u, u.HeadBytes != was.HeadBytes || u.SnapshotBytes != was.SnapshotBytes || u.HistoryBytes != was.HistoryBytes ||
		u.LentBytes != was.LentBytes || !maps.Equal(u.Lent, was.Lent)
}

// saveUsage brings the manifest's figures up to date. If that fails, the next call tries again.
func (d *disk) saveUsage() {
	u, differs := d.unsavedUsage()
	if !differs {
		return
	}
	err := d.editMeta(func(m *meta) error {
		m.Usage = u
		return nil
	})
	if err != nil && !errors.Is(err, ErrFenced) {
		d.logger.Debug("cannot save the figures for quotas yet", "error", err)
	}
}

// saveUsages returns a chore that saves the volumes' figures. It spends at most a twentieth of the time on that.
func (c *Catalog) saveUsages() func() {
	var next time.Time
	return func() {
		start := time.Now()
		if start.Before(next) {
			return
		}
		for _, d := range c.disks() {
			d.saveUsage()
		}
		next = start.Add(20 * time.Since(start))
	}
}

// account is what quotas need to know of a directory.
type account struct {
	usage
	lineage snapshot.Lineage
}

// accounts divides the data of a store among its users, during one listing.
type accounts struct {
	catalog *Catalog
	known   map[string]account
	lent    map[string]map[uint64]bool // as from Lineage.Lent, by directory
	paid    map[loan]int64
}

// loan names the data that a directory keeps for one user's clones and exports: for those
// of one state, or for all if seq is snapshot.Open.
type loan struct {
	user, directory string
	seq             uint64
}

// of returns a directory's account, which is empty if it cannot be read. It may be that of a deleted volume.
func (a *accounts) of(name string) account {
	found, ok := a.known[name]
	if d := a.catalog.loaded(name); !ok && d != nil {
		d.mu.Lock()
		found = account{d.usage(), d.meta.Lineage}
		d.mu.Unlock()
	} else if !ok {
		m, _, _ := a.catalog.peek(name)
		found = account{m.Usage, m.Lineage}
	}
	if a.known[name] = found; a.lent[name] == nil {
		a.lent[name] = found.lineage.Lent()
	}
	return found
}

// borrow returns how much a user pays for keeping that much of a state that a directory has lent.
// They pay for a state only once, and for no more in all than the directory has lent.
func (a *accounts) borrow(user, directory string, seq uint64, bytes int64) int64 {
	state, all := loan{user, directory, seq}, loan{user, directory, snapshot.Open}
	bytes = max(min(bytes-a.paid[state], a.of(directory).LentBytes-a.paid[all]), 0)
	a.paid[state] += bytes
	a.paid[all] += bytes
	return bytes
}

// charges returns what each user pays for a volume.
func (a *accounts) charges(v Info) map[string]int64 {
	own := a.of(v.Name)
	charges := map[string]int64{v.Owner: v.SizeBytes + own.SnapshotBytes + own.HistoryBytes - own.LentBytes}
	for _, s := range own.lineage.Snapshots {
		if s.Kind == snapshot.Temporary {
			charges[s.User] += a.borrow(s.User, v.Name, s.Seq, own.Lent[s.Seq])
		}
	}
	// A clone's size pays for its own data first, and then for what its bases keep for it.
	spare := max(v.SizeBytes-own.HeadBytes, 0)
	for _, base := range own.lineage.Bases() {
		for depth := 0; base != nil && depth < maxCloneDepth; depth++ {
			lender := a.of(base.Volume)
			if !a.lent[base.Volume][base.Seq] {
				break // a snapshot keeps the state and all under it, so that one's owner pays
			}
			covered := min(spare, lender.Lent[base.Seq])
			spare -= covered
			charges[v.Owner] += a.borrow(v.Owner, base.Volume, base.Seq, lender.Lent[base.Seq]-covered)
			base = lender.lineage.Path(base.Seq).Base
		}
	}
	return charges
}

// charge fills in the UsageByUser of all the store's volumes.
func (c *Catalog) charge(list []Info) {
	a := accounts{c, map[string]account{}, map[string]map[uint64]bool{}, map[loan]int64{}}
	for _, v := range list {
		a.known[v.Name] = v.account
	}
	for i, v := range list {
		list[i].UsageByUser = a.charges(v)
	}
}
