package volume

import (
	"time"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/snapshot"
)

// saveUsages returns a task that saves the volumes' figures. It spends at most a twentieth of the time on that.
func (c *Catalog) saveUsages() func() {
	var next time.Time
	return func() {
		start := time.Now()
		if start.Before(next) {
			return
		}
		for _, o := range c.volumes.Resources() {
			o.head().SaveUsage()
		}
		next = start.Add(20 * time.Since(start))
	}
}

// account is what quotas need to know of a directory.
type account struct {
	disk.Usage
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
	if !ok {
		s, _ := a.catalog.volumes.Describe(name)
		info, _ := a.catalog.describe(s)
		found = info.account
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
		for depth := 0; base != nil && depth < disk.MaxCloneDepth; depth++ {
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
