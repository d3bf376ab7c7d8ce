package catalog

import (
	"cmp"
	"errors"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// checkTicks is how often the store is asked whether a directory that is open and not in use is
// still this server's. One that is in use is asked about in every tick.
const checkTicks = 5

// maxUnsealed is how many directories may be open before those that nobody is using are sealed
// at once. Each unfinished file takes a descriptor.
const maxUnsealed = 128

// maxUnused bounds the directories that were opened without being used, as for a scrub or a
// listing, and that wait for the next tick to be closed.
const maxUnused = 8

// openForMaintenance opens a directory without counting that as a use, so it is closed again as
// soon as it has no work. It leaves alone one that has only just failed to open.
func (c *Catalog[T, S]) openForMaintenance(name string) error {
	return c.Maintain(c.alive, name, func(e *Entry[T, S]) (err error) {
		e.update(func() {
			if e.failure != nil && time.Now().Before(e.notBefore) {
				err = e.failure
			}
		})
		if err == nil {
			_, err = e.Open()
		}
		return err
	})
}

// maintainOpen does a tick's work for all that is open. Each has a goroutine of its own, so that
// one whose files hang does not hold up the others.
func (c *Catalog[T, S]) maintainOpen() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e := range c.open {
		e.startMaintaining()
	}
}

// closeUnused does a tick's work at once for the directories that nobody has used since they were
// opened, if there are many. Thousands may be opened in one tick, and each takes descriptors. The
// caller holds mu.
func (c *Catalog[T, S]) closeUnused() {
	var unused []*Entry[T, S]
	for e := range c.open {
		if e.ticks == 0 && e.idle() {
			unused = append(unused, e)
		}
	}
	if len(unused) >= maxUnused {
		for _, e := range unused {
			e.startMaintaining()
		}
	}
}

// startMaintaining does a tick's work for an open entry in the background, unless that is under way.
// The caller holds the catalog's mu.
func (e *Entry[T, S]) startMaintaining() {
	if c := e.catalog; !e.maintaining && c.alive.Err() == nil {
		e.maintaining = true
		c.background.Go(e.maintain)
	}
}

// maintainClosed opens the closed directories that have work, a few at a time, until the
// catalog closes.
func (c *Catalog[T, S]) maintainClosed() {
	for pause := c.shared.Tick; clock.Sleep(c.alive, pause) == nil; {
		start := time.Now()
		due := c.due()
		pause = clock.PollPause(start, c.shared.Tick)
		for _, e := range due {
			done := c.shared.admit(c.alive, c.shared.opening)
			if done == nil {
				return
			}
			c.background.Go(func() {
				defer done()
				e.openIfDue()
			})
		}
	}
}

// openIfDue opens the directory and maintains it, unless somebody has seen to it while it waited.
func (e *Entry[T, S]) openIfDue() {
	e.catalog.mu.Lock()
	due := e.due(time.Now()) && !e.maintaining
	e.maintaining = e.maintaining || due
	e.catalog.mu.Unlock()
	if due {
		_ = e.catalog.openForMaintenance(e.Name) // the entry keeps the error
		e.maintain()
	}
}

// due returns the closed entries that have work. It also drops those that record only an old failure.
func (c *Catalog[T, S]) due() (due []*Entry[T, S]) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if e.prune(); e.due(now) && !e.maintaining {
			due = append(due, e)
		}
	}
	return due
}

// due reports whether the directory is closed and is to be opened. The caller holds the catalog's mu.
func (e *Entry[T, S]) due(now time.Time) bool {
	c := e.catalog
	switch {
	case e.state.Open || now.Before(e.notBefore):
		return false
	case e.unknown || e.state.stale:
		return true
	}
	return e.state.Mine && e.state.Err == nil && (c.shared.Compaction.Due(e.backlog) || c.kind.Due(e.state.Summary))
}

// maintain does a tick's work for an entry that is marked as being maintained, if it is open.
func (e *Entry[T, S]) maintain() {
	c := e.catalog
	defer e.update(func() {
		e.maintaining = false
		e.prune()
	})
	c.mu.Lock()
	e.ticks++
	resource, set, job, check := e.state.Resource, e.set, e.job, e.refs > 0 || e.ticks%checkTicks == 0
	c.mu.Unlock()
	if set == nil || c.alive.Err() != nil {
		return
	}
	if check && errors.Is(set.Check(), store.ErrFenced) {
		_ = c.Maintain(c.alive, e.Name, func(e *Entry[T, S]) error { // a closing catalog closes it too
			_, err := e.Check()
			return err
		})
		return
	}
	resource.Maintain(c.alive)
	c.mu.Lock()
	idle, crowded := e.idle(), len(c.open) > maxUnsealed && e.refs == 0 && time.Since(e.used) >= c.shared.Tick
	c.mu.Unlock()
	if idle && !job.Running() && e.closeIdle(resource, set) {
		return
	}
	// On HDFS an unfinished file holds a block open, and a connection to each of its datanodes.
	// The compactor does not hear of a commit to a log until that is drained.
	compactor := resource.Compactor()
	if !set.Appending() {
		e.sealed = time.Now()
	} else if crowded || min(compactor.SinceWrite(), time.Since(e.sealed)) >= cmp.Or(c.kind.SealAfter, c.shared.IdleTime) {
		resource.Seal()
	}
	compactor.Wake()
}

// idle reports whether nobody has used the entry for long enough. The caller holds the catalog's mu.
func (e *Entry[T, S]) idle() bool {
	return e.refs == 0 && time.Since(e.used) >= e.catalog.shared.IdleTime
}

// closeIdle closes the entry if it has no work left, and reports whether it did.
func (e *Entry[T, S]) closeIdle(resource T, set *fileset.Set) (closed bool) {
	c := e.catalog
	done := c.shared.admit(c.alive, c.shared.closing)
	if done == nil {
		return false
	}
	defer done()
	if resource.Seal(); !resource.Compactor().Finish(c.alive) {
		return false
	}
	err := c.Maintain(c.alive, e.Name, func(e *Entry[T, S]) error {
		// From here on no reference can be taken, so nothing changes between Busy and Close.
		e.update(func() {
			closed = e.set == set && e.idle()
			e.closing = closed
		})
		// Known damage is kept in view. So is a change that the store has not taken, as the
		// manifest that it has instead may be that of an operation which failed.
		if manifest := set.Peek(); closed && (resource.Busy() || !manifest.Clean || manifest.Scrub.Damaged != nil) {
			e.update(func() { e.closing, closed = false, false })
		}
		if !closed {
			return nil
		}
		err := e.Close(c.kind.ErrClosed, true)
		e.update(func() {
			if e.due(time.Now()) { // which it cannot do just now
				e.notBefore = time.Now().Add(c.shared.IdleTime)
			}
		})
		c.shared.closedIdle.Store(true)
		return err
	})
	if err != nil && closed {
		e.Logger().Warn("cannot close it in order", "error", err)
	}
	return closed
}
