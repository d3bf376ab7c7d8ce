package volume

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/snapshot"
)

// entry is a directory that the catalog owns, or a name that is being worked on.
type entry struct {
	name     string
	traffic  traffic
	throttle atomic.Pointer[throttle] // nil without limits

	// turn is held through each operation. It comes before all other locks, and two
	// are taken in order of name.
	turn  sync.Mutex
	dir   store.Dir        // as last taken
	views map[string]*disk // the open snapshots, by name

	// These change under both turn and the catalog's mu.
	disk  *disk // nil unless loaded
	err   error // why it could not be
	saved Info  // what its manifest said then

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
		e = &entry{name: name, views: map[string]*disk{}}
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
	if errors.Is(err, fileset.ErrAbsent) || (err == nil && !e.disk.currentMeta().exists()) {
		return notFound(e.name)
	}
	return err
}

func notFound(name string) error {
	return because(ErrNotFound, "no such volume %q: check the name against the list of volumes, or create it", name)
}

// openDisk returns a volume for work that is too long for a turn.
func (c *Catalog) openDisk(name string) (d *disk, err error) {
	err = c.withVolume(name, func(e *entry) error {
		d = e.disk
		return nil
	})
	return d, err
}

func (c *Catalog) set(e *entry, d *disk, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.disk, e.err = d, err
}

// load makes sure that the directory is this server's and is open. Its error is
// fileset.ErrAbsent if nothing is stored there.
func (c *Catalog) load(e *entry) error {
	if e.disk != nil {
		err := e.disk.set.Check()
		if !errors.Is(err, store.ErrFenced) {
			return named(e.name, err)
		}
		c.lose(e)
	}
	return c.reload(e, nil)
}

func (c *Catalog) lose(e *entry) {
	c.shared.logger.Warn("another server has taken a volume over; dropping its clients", "volume", e.name)
	_ = c.unload(e, false, store.ErrFenced) // nothing is written
}

// reload opens a directory that is not open. Unless change is nil, it first edits
// the description; change is told a number that is above all in use.
func (c *Catalog) reload(e *entry, change func(m *meta, nextSeq uint64) error) error {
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
		c.shared.logger.Error("cannot open a volume", "volume", e.name, "error", err)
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

func (c *Catalog) recover(e *entry, change func(*meta, uint64) error) (*disk, error) {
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
	set, err := fileset.Open(dir, c.shared.logger.With("volume", e.name))
	if errors.Is(err, fileset.ErrAbsent) {
		if err := fileset.Delete(dir); err != nil {
			c.shared.logger.Warn("cannot clear the remains of a volume", "volume", e.name, "error", err)
		}
	}
	if err != nil {
		return nil, err
	}
	m, err := decodeMeta(set.Meta())
	if err != nil {
		return nil, err
	}
	batches, err := set.Recover()
	if err != nil {
		return nil, err
	}
	for _, b := range batches {
		for run := range b.Runs() {
			if run.Kind > datafile.Trimmed || run.Address > maxBlocks || run.Count > maxBlocks-run.Address {
				set.Close()
				return nil, because(ErrDamaged, "file %s is not a volume's", b.File.Name())
			}
		}
	}
	if change != nil {
		if m, err = m.edit(set, func(m *meta) error { return change(m, max(set.Seq(), m.LastSeq())+1) }); err != nil {
			set.Close()
			return nil, err
		}
	}
	// Failing this, what an export left stays until the next time.
	if tidied, err := m.edit(set, func(m *meta) error {
		m.Snapshots = slices.DeleteFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.Kind == snapshot.Temporary && e.views[s.Name] == nil })
		return nil
	}); err == nil {
		m = tidied
	}
	e.setLimits(m.Limits)
	return openDisk(e.name, m, set, batches, c.shared, &e.traffic)
}

// closeHead closes the volume, but not its snapshots. Its handles get cause.
func (c *Catalog) closeHead(e *entry, keep bool, cause error) error {
	d := e.disk
	if c.set(e, nil, nil); d == nil {
		return nil
	}
	c.evict(e, d, cause)
	return d.close(keep)
}

// unload closes all that is open in a directory.
func (c *Catalog) unload(e *entry, keep bool, cause error) error {
	c.closeViews(e, cause)
	return c.closeHead(e, keep, cause)
}
