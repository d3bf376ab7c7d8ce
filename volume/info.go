package volume

import (
	"errors"
	"time"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// Range is a range of a volume's bytes.
type Range struct{ Offset, Length int64 }

func rangesOf(found []disk.Range) (ranges []Range) {
	for _, r := range found {
		ranges = append(ranges, Range(r))
	}
	return ranges
}

// Info describes a volume at one moment.
type Info struct {
	Name      string
	SizeBytes int64
	// LiveBytes is the size of the blocks that hold data, whether its own or those of
	// the snapshot it was cloned from. StoredBytes is that of the volume's own files.
	LiveBytes, StoredBytes int64
	// SnapshotBytes is the data that is stored only for snapshots and clones, and
	// HistoryBytes that which is stored only for the history window.
	SnapshotBytes, HistoryBytes int64
	Snapshots                   int
	// History is the length of the window, which reaches back to HistoryStart now.
	History      time.Duration
	HistoryStart time.Time
	// Origin is the name that the snapshot had which it was cloned from, if any.
	Origin   string
	Replicas int
	Created  time.Time
	Sharing
	Limits   Limits
	Schedule Schedule
	// Server is the ID of its owner, and is empty while it has none. Unless that is
	// this process, the figures are those that were last saved, and the rest is unset.
	Server string
	// Clients has a name for each open handle, on the volume or a snapshot of it.
	Clients []string
	// Damaged is what has been found unreadable since the volume was opened, and has
	// not been overwritten: at most 1024 ranges.
	Damaged []Range
	// LastCheck is the last check or scrub, as it was then. Of one from before the volume
	// was opened, which found nothing lost, only the Time is known.
	LastCheck Report
	// Err says why the volume cannot be opened, or cannot be written just now.
	Err error
	// UsageByUser says how much of each user's quota the volume takes. Its owner pays for its size,
	// for what its snapshots and history keep, and for what is kept only because it is a clone.
	// A user who exports it pays for what that keeps. Only List fills this in.
	UsageByUser map[string]int64
	// QuotaWarning, unless empty, says how the owner's quota holds back its schedule or history.
	QuotaWarning string

	account account
}

// infoOf returns what a volume's description gives of its Info.
func infoOf(name string, about disk.Description) Info {
	head := about.Path(snapshot.Open)
	info := Info{
		Name: name, SizeBytes: head.SizeBytes, LiveBytes: about.LiveBytes, StoredBytes: about.StoredBytes,
		SnapshotBytes: about.Usage.SnapshotBytes, HistoryBytes: about.Usage.HistoryBytes, Snapshots: len(about.Snapshots),
		History: about.History.Window, HistoryStart: about.HistoryStart, Replicas: about.Replicas, Created: about.Created,
		Sharing: sharingOf(about.Meta), Limits: Limits(about.Limits), Schedule: Schedule(about.Schedule),
		Damaged: rangesOf(about.Damaged), LastCheck: reportOf(about.LastCheck), Err: named(name, about.Err),
		QuotaWarning: quotaWarning(about), account: account{about.Usage, about.Lineage},
	}
	if head.Base != nil {
		info.Origin = head.Base.Volume + "@" + head.Base.Snapshot
	}
	return info
}

// local describes a volume that the catalog has open, or has failed to open.
func (c *Catalog) local(name string) (info Info, ok bool) {
	c.mu.Lock()
	e := c.entries[name]
	if e == nil {
		c.mu.Unlock()
		return Info{}, false
	}
	d, err, saved := e.disk, e.err, e.saved
	c.mu.Unlock()
	if info, ok = saved, err != nil; d != nil {
		about := d.Describe()
		info, ok = infoOf(name, about), about.Exists()
		err = info.Err
	}
	info.Name, info.Err, info.Server, info.Clients = name, err, c.node.Self().ID, c.clients(e, nil)
	return info, ok
}

// saved describes a volume from its manifest.
func (c *Catalog) saved(name string) (Info, bool) {
	m, p, err := c.peek(name)
	info := infoOf(name, m.Describe(p))
	info.Err = named(name, err)
	return info, m.Exists() || (err != nil && !errors.Is(err, fileset.ErrAbsent))
}

// Info describes one volume, and takes it over if it has no owner.
func (c *Catalog) Info(name string) (Info, error) {
	var err error
	if _, known := c.local(name); !known || (c.node.Shared() && !c.dropIfLost(name)) {
		_, err = c.openDisk(name)
	}
	if info, ok := c.local(name); ok {
		return info, nil
	}
	if err == nil {
		err = notFound(name)
	}
	return Info{}, err
}

// Owned describes the volumes that this catalog has open, in order of name. It does
// not wait for the store.
func (c *Catalog) Owned() (list []Info) {
	for _, name := range c.entryNames(func(*entry) bool { return true }) {
		if info, ok := c.local(name); ok {
			list = append(list, info)
		}
	}
	return list
}

// List describes every volume of the store, in order of name.
func (c *Catalog) List() (list []Info, err error) {
	names, err := c.directories()
	for _, name := range names {
		h, err := c.node.Holder(volumePath(name))
		if err != nil {
			return nil, named(name, err)
		}
		if h.Mine {
			if info, err := c.Info(name); err == nil { // else it has been deleted or moved
				list = append(list, info)
			}
		} else if info, ok := c.saved(name); ok {
			if h.Alive {
				info.Server = h.ID
			}
			list = append(list, info)
		}
	}
	c.charge(list)
	return list, err
}

// Names returns the names of the volumes that a user may read, at less cost than List.
// The empty user may read all.
func (c *Catalog) Names(user string) (names []string, err error) {
	all, err := c.directories()
	for _, name := range all {
		if m, err := c.metaOf(name); !errors.Is(err, ErrNotFound) && (user == "" || sharingOf(m).Access(user) > NoAccess) {
			names = append(names, name)
		}
	}
	return names, err
}
