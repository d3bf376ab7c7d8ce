package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// Open makes sure that the directory is this server's and is open. It takes it over unless a
// living server has it: the error is then a *cluster.ElsewhereError. It is fileset.ErrAbsent if
// nothing is stored there. After any other error the directory is as it was, and is listed with it.
func (e *Entry[T, S]) Open() (resource T, err error) {
	if open, err := e.Check(); open {
		return e.State().Resource, err
	}
	if err = e.acquire(); err == nil {
		err = e.recover(func(set *fileset.Set, batches []fileset.Stored) (_ T, err error) {
			resource, err = e.catalog.kind.Open(e, set, batches)
			return resource, err
		})
		if errors.Is(err, fileset.ErrAbsent) { // what a creation or a deletion has left
			if err := e.delete(); err != nil {
				return resource, err
			}
		}
	}
	return resource, e.fail(err)
}

// Check closes the entry if another server has taken the directory over, and reports whether
// it is open. The error says that the store would not tell.
func (e *Entry[T, S]) Check() (open bool, err error) {
	if e.set == nil { // which changes only with the entry locked
		return false, nil
	}
	if err := e.set.Check(); !errors.Is(err, store.ErrFenced) {
		return true, err
	}
	e.Logger().Warn("another server has taken the " + e.catalog.kind.Noun + " over; dropping its clients")
	_ = e.Close(store.ErrFenced, false) // nothing is written
	e.update(e.forget)
	return false, nil
}

// AcquireError is an error from taking a directory, and not from reading or writing its files.
type AcquireError struct{ error }

func (e AcquireError) Unwrap() error { return e.error }

// acquire takes a directory that exists. Asking for a name must not make a directory for it.
func (e *Entry[T, S]) acquire() error {
	c := e.catalog
	if owner, err := c.shared.Node.Store().Owner(c.path(e.Name)); err != nil {
		return AcquireError{err}
	} else if owner == (store.Owner{}) {
		if names, err := c.View(e.Name).List(); err != nil {
			return err
		} else if len(names) == 0 {
			return fileset.ErrAbsent
		}
	}
	err := e.take()
	if errors.Is(err, cluster.ErrElsewhere) {
		if _, peekErr := fileset.Peek(c.View(e.Name)); errors.Is(peekErr, fileset.ErrAbsent) {
			return peekErr
		}
	}
	return err
}

// take makes this server the owner of the directory, which it creates if need be.
func (e *Entry[T, S]) take() error {
	dir, err := e.catalog.shared.Node.Acquire(e.catalog.path(e.Name))
	if err != nil {
		return AcquireError{err}
	}
	e.dir = dir
	return nil
}

// recover opens the set in the directory that was last taken.
func (e *Entry[T, S]) recover(open func(*fileset.Set, []fileset.Stored) (T, error)) error {
	c := e.catalog
	set, err := fileset.Open(e.dir, e.Logger())
	if err != nil {
		return err
	}
	// Recovery writes, so a manifest that this build does not understand is refused first.
	read := c.interpret(e.Name, set.Peek(), nil)
	if read.Err != nil {
		return read.Err
	}
	batches, err := set.Recover()
	if err != nil {
		return err
	}
	e.update(func() { e.state.Summary = read.Summary })
	resource, err := open(set, batches)
	if err != nil {
		set.Close()
		if errors.Is(err, fileset.ErrAbsent) { // which would have this directory cleared away
			return fmt.Errorf("%w: it needs another directory: %s", datafile.ErrDamaged, err.Error())
		}
		return err
	}
	e.update(func() {
		read.stale = e.state.stale
		e.remember(read)
		e.state.Resource, e.state.Open, e.state.Verified, e.set, e.closing = resource, true, true, set, false
		c.closeUnused()
		c.open[e], e.ticks = struct{}{}, 0
	})
	e.job.Attach(set)
	return nil
}

// fail records why the directory, which is closed, could not be opened, and returns that.
func (e *Entry[T, S]) fail(err error) error {
	switch {
	case err == nil:
	case errors.Is(err, fileset.ErrAbsent):
		e.update(e.forget)
	case errors.Is(err, cluster.ErrElsewhere):
		e.update(func() {
			e.forget()
			e.failure, e.failed = err, time.Now()
		})
	default:
		var before error
		if e.update(func() { before = e.failure }); before == nil || before.Error() != err.Error() {
			e.Logger().Error("cannot open a "+e.catalog.kind.Noun, "error", err)
		}
		read := e.catalog.peek(e.Name)
		e.update(func() {
			e.failure, e.failed, e.notBefore = err, time.Now(), time.Now().Add(e.catalog.shared.IdleTime)
			if errors.Is(read.Err, fileset.ErrAbsent) {
				return
			}
			if read.Err == nil || Lasting(read.Err) { // else it is still described as it last was
				e.state = read.State
			}
			if Lasting(err) {
				e.stopScrub()
			}
			e.state.Mine, e.state.Err, e.state.Verified = true, err, false
			e.state.stale, e.unknown = !Lasting(err), false
		})
	}
	return err
}

// Reopen builds an open resource anew on the same files, for a change that was decided on while
// the directory was held and is void if it has been lost. Release is to let go of the old set,
// saving what it has if save is set. The directory is then taken afresh, which fences whatever
// still writes there, and open is given the new set. After an error the entry is closed.
func (e *Entry[T, S]) Reopen(save bool, release func() error, open func(*fileset.Set, []fileset.Stored) error) error {
	resource := e.State().Resource
	e.job.Detach(save)
	if err := release(); err != nil {
		_ = e.Close(err, false) // its files are closed already
		return err
	}
	e.set.Close()
	err := e.renew()
	if err == nil {
		err = e.recover(func(set *fileset.Set, batches []fileset.Stored) (T, error) { return resource, open(set, batches) })
	}
	if err != nil {
		_ = e.Close(err, false) // as above
	}
	return e.fail(err)
}

func (e *Entry[T, S]) renew() error {
	dir, err := e.catalog.shared.Node.Renew(e.catalog.path(e.Name), e.dir)
	if err == nil {
		e.dir = dir
	}
	return err
}

// Create durably starts a set with that Meta, and leaves it closed. It fails with ErrExists if
// there is one, and with a *cluster.ElsewhereError if another server holds the directory.
func (e *Entry[T, S]) Create(meta json.RawMessage, replicas int) error {
	if e.set != nil {
		return ErrExists
	}
	for range 2 {
		if err := e.take(); err != nil {
			return err
		}
		if names, err := e.dir.List(); err != nil {
			return err
		} else if len(names) == 0 {
			return e.create(meta, replicas)
		}
		if _, err := e.Open(); err == nil { // else it has cleared away what a deletion left
			return ErrExists
		} else if !errors.Is(err, fileset.ErrAbsent) {
			return err
		}
	}
	return AcquireError{errors.New("its directory is not known to be empty: try again")}
}

func (e *Entry[T, S]) create(meta json.RawMessage, replicas int) error {
	set, err := fileset.Create(e.dir, meta, replicas, e.Logger())
	if err != nil {
		_ = e.delete() // the first error says more
		return err
	}
	e.update(e.forget)
	e.rememberClosed(set)
	return nil
}

// rememberClosed records what a set that this server has written, and has finished with, holds.
func (e *Entry[T, S]) rememberClosed(set *fileset.Set) {
	c := e.catalog
	read := c.interpret(e.Name, set.Peek(), nil)
	var epoch uint64
	if c.shared.Node.Shared() && c.alive.Err() == nil {
		// The epoch is that of this ownership if the directory is still held afterwards.
		if owner, err := c.shared.Node.Store().Owner(c.path(e.Name)); err == nil && set.Check() == nil {
			epoch = owner.Epoch
		}
	}
	e.update(func() {
		delete(c.open, e)
		e.remember(read)
		e.set, e.closing, e.epoch, e.state.Verified = nil, false, epoch, !read.stale
	})
}

// Close closes the entry if it is open, and its clients get cause. If save is set, all is made
// durable and the manifest gets a summary. The directory stays this server's.
func (e *Entry[T, S]) Close(cause error, save bool) error {
	set := e.set
	if set == nil {
		return nil
	}
	var state State[T, S]
	e.update(func() { e.closing, state = true, e.state })
	e.job.Detach(save)
	details, err := state.Resource.Close(cause, save)
	if save && err == nil && !set.Appending() {
		e.saveSummary(saved{details, state.Resource.Compactor().Backlog()}, state.stale)
	}
	set.Close()
	e.rememberClosed(set)
	return err
}

// saved is the summary in a manifest.
type saved struct {
	Details json.RawMessage    `json:"details,omitempty"`
	Backlog compaction.Backlog `json:"backlog,omitzero"`
}

// saveSummary writes a manifest even if that has the summary, if the directory looked stale.
func (e *Entry[T, S]) saveSummary(s saved, stale bool) {
	var encoded []byte
	var err error
	if s.Details != nil || e.set.StoredBytes() > 0 {
		encoded, err = json.Marshal(s)
	}
	if err == nil {
		err = e.set.SaveSummary(encoded, stale)
	}
	if err != nil { // it is worked out again after the next start
		e.Logger().Debug("cannot save the summary", "error", err)
	}
}

// Erase closes and removes a directory that Open has been called for, even if that found it
// damaged. A crash or an error leaves it whole or absent.
func (e *Entry[T, S]) Erase(cause error) error {
	_ = e.Close(cause, false) // its files are about to go
	// Taking it afresh fences whatever still writes there, such as a stream being received.
	if err := e.renew(); err != nil {
		return err
	}
	return e.delete()
}

// delete removes the directory that was last taken. If that fails it is opened again in the
// background, which tells whether it is whole and clears it away if not.
func (e *Entry[T, S]) delete() error {
	err := fileset.Delete(e.dir)
	e.update(func() {
		if e.forget(); err != nil {
			e.failure, e.unknown, e.notBefore = err, true, time.Now().Add(brokenTime)
		}
	})
	return err
}

// Give makes another server the owner of a directory that is closed.
func (e *Entry[T, S]) Give(serverID string) error {
	err := e.catalog.shared.Node.Give(e.catalog.path(e.Name), serverID)
	if err == nil {
		e.update(e.forget)
	}
	return err
}
