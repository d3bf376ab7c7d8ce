package volume

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
)

// entry is a directory that the catalog owns, or a name that is being worked on.
type entry struct {
	name     string
	traffic  disk.Traffic
	throttle atomic.Pointer[throttle] // nil without limits

	// turn is held through each operation. It comes before all other locks, and two
	// are taken in order of name.
	turn  sync.Mutex
	dir   store.Dir             // as last taken
	views map[string]*disk.Disk // the open snapshots, by name
	set   *fileset.Set          // of the disk that was last loaded, as is scrub
	scrub *scrub.Job

	// These change under both turn and the catalog's mu.
	disk  *disk.Disk // nil unless loaded
	err   error      // why it could not be
	saved Info       // what its manifest said then

	// The catalog's mu guards these.
	users   int // hold turn, or wait for it
	handles []*Volume
}

// with calls f in the entry's turn.
func (c *Catalog) with(name string, f func(*entry) error) error {
	if err := CheckName(name); err != nil {
		return err
	}
	c.mu.Lock()
	e := c.entries[name]
	if e == nil {
		e = &entry{name: name, views: map[string]*disk.Disk{}}
		c.entries[name] = e
	}
	e.users++
	c.mu.Unlock()
	e.turn.Lock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if e.users--; e.users == 0 && e.disk == nil && e.err == nil && len(e.views) == 0 {
			delete(c.entries, name)
			c.gone.add(&e.traffic)
		}
		e.turn.Unlock()
	}()
	select {
	case <-c.stop:
		return errCatalogClosed
	default:
		return f(e)
	}
}

// withVolume is with for a volume that must exist. It takes it over if need be.
func (c *Catalog) withVolume(name string, f func(*entry) error) error {
	return c.with(name, func(e *entry) error {
		if err := c.loadVolume(e); err != nil {
			return err
		}
		return f(e)
	})
}

// loadVolume is load for a volume that must exist.
func (c *Catalog) loadVolume(e *entry) error {
	err := c.load(e)
	if errors.Is(err, fileset.ErrAbsent) || (err == nil && !e.disk.Meta().Exists()) {
		return notFound(e.name)
	}
	return err
}

func notFound(name string) error {
	return because(ErrNotFound, "no such volume %q: check the name against the list of volumes, or create it", name)
}

// openDisk returns a volume for work that is too long for a turn.
func (c *Catalog) openDisk(name string) (d *disk.Disk, err error) {
	err = c.withVolume(name, func(e *entry) error {
		d = e.disk
		return nil
	})
	return d, err
}

func (c *Catalog) set(e *entry, d *disk.Disk, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.disk, e.err = d, err
}

// load makes sure that the directory is this server's and is open. Its error is
// fileset.ErrAbsent if nothing is stored there.
func (c *Catalog) load(e *entry) error {
	if e.disk != nil {
		err := e.disk.CheckOwner()
		if !errors.Is(err, store.ErrFenced) {
			return named(e.name, err)
		}
		c.lose(e)
	}
	return c.reload(e, nil)
}

func (c *Catalog) lose(e *entry) {
	c.shared.Logger.Warn("another server has taken a volume over; dropping its clients", "volume", e.name)
	_ = c.unload(e, false, store.ErrFenced) // nothing is written
}

// reload opens a directory that is not open. Unless change is nil, it first edits
// the description; change is told a number that is above all in use.
func (c *Catalog) reload(e *entry, change func(m *disk.Meta, nextSeq uint64) error) error {
	if change == nil { // another server may have had the directory since they were opened
		c.closeViews(e, store.ErrFenced)
	}
	d, err := c.recover(e, change)
	if err != nil {
		c.closeViews(e, err)
	}
	switch {
	case err == nil, errors.Is(err, fileset.ErrAbsent):
		c.set(e, d, nil)
		return err
	case errors.Is(err, ErrElsewhere):
		c.set(e, nil, nil)
		return named(e.name, err)
	case errors.Is(err, ErrDamaged):
		err = fmt.Errorf("%w; stop the server and replace the volume's whole directory with a backup, or salvage what is left with 'varve volume salvage'", err)
	}
	if e.err == nil {
		c.shared.Logger.Error("cannot open a volume", "volume", e.name, "error", err)
	}
	saved, _ := c.saved(e.name)
	c.mu.Lock()
	defer c.mu.Unlock()
	e.err, e.saved = named(e.name, err), saved
	return e.err
}

// acquire takes a directory that exists.
func (c *Catalog) acquire(name string) (store.Dir, error) {
	if owner, err := c.shared.store.Owner(volumePath(name)); err != nil {
		return nil, err
	} else if owner == (store.Owner{}) {
		if names, err := c.shared.store.View(volumePath(name)).List(); err != nil {
			return nil, err
		} else if len(names) == 0 {
			return nil, fileset.ErrAbsent
		}
	}
	return c.node.Acquire(volumePath(name))
}

func (c *Catalog) recover(e *entry, change func(*disk.Meta, uint64) error) (*disk.Disk, error) {
	// A change was decided on while the directory was held, and is void if it has been lost.
	take := c.acquire
	if change != nil {
		take = func(name string) (store.Dir, error) { return c.node.Renew(volumePath(name), e.dir) }
	}
	dir, err := take(e.name)
	if err != nil {
		return nil, err
	}
	e.dir = dir
	set, err := fileset.Open(dir, c.shared.Logger.With("volume", e.name))
	if errors.Is(err, fileset.ErrAbsent) {
		if err := fileset.Delete(dir); err != nil {
			c.shared.Logger.Warn("cannot clear the remains of a volume", "volume", e.name, "error", err)
		}
	}
	if err != nil {
		return nil, err
	}
	m, err := disk.DecodeMeta(set.Meta())
	if err != nil {
		return nil, err
	}
	batches, err := set.Recover()
	if err != nil {
		return nil, err
	}
	d, err := disk.Open(e.name, m, set, batches, c.shared.Shared, disk.OpenOptions{
		Traffic: &e.traffic, Change: change, InUse: func(snap string) bool { return e.views[snap] != nil },
	})
	if err != nil {
		return nil, err
	}
	e.setLimits(Limits(d.Meta().Limits))
	e.set, e.scrub = set, c.startScrub(d, set)
	return d, nil
}

// closeHead closes the volume, but not its snapshots. Its handles get cause.
func (c *Catalog) closeHead(e *entry, keep bool, cause error) error {
	d := e.disk
	if c.set(e, nil, nil); d == nil {
		return nil
	}
	c.evict(e, d, cause)
	e.scrub.Close(keep)
	return d.Close(keep)
}

// unload closes all that is open in a directory.
func (c *Catalog) unload(e *entry, keep bool, cause error) error {
	c.closeViews(e, cause)
	return c.closeHead(e, keep, cause)
}
