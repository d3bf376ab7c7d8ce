package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/fileset"
)

// briefWait bounds how long Start waits for the manifests, and List for the directories that
// have to be opened to be described.
const briefWait = 500 * time.Millisecond

// State is what is known of a directory at one moment.
type State[T Resource, S Summary] struct {
	Name string
	// Server is the ID of its owner, and is empty while it has none that is alive. Mine says
	// that it is this server.
	Server string
	Mine   bool
	// Resource is set if it is Open. Otherwise Summary describes it, as far as Err allows.
	Open     bool
	Resource T
	Summary  S
	// Err says why it cannot be opened, or why its manifest cannot be read.
	Err error
	// Verified says that this process has created it or had it open, and has left it in order.
	Verified bool

	// stale says that it is to be opened, because its summary is missing or cannot be trusted.
	stale bool
}

// reading is what has been made of a manifest.
type reading[T Resource, S Summary] struct {
	State[T, S]
	manifest fileset.Peeked
	backlog  compaction.Backlog
}

func (c *Catalog[T, S]) peek(name string) reading[T, S] {
	manifest, err := fileset.Peek(c.View(name))
	return c.interpret(name, manifest, err)
}

func (c *Catalog[T, S]) interpret(name string, manifest fileset.Peeked, err error) reading[T, S] {
	var s saved
	summarized := manifest.Summary != nil && json.Unmarshal(manifest.Summary, &s) == nil
	r := reading[T, S]{State: State[T, S]{Name: name, Err: err}, manifest: manifest, backlog: s.Backlog}
	if manifest.Summary = s.Details; err == nil {
		r.Summary, r.Err = c.kind.Summarize(name, manifest)
	}
	r.stale = r.Err != nil || !manifest.Clean || (!summarized && manifest.StoredBytes > 0) || r.Summary.Incomplete()
	return r
}

// remember records a reading of one of this server's directories. The caller holds the
// catalog's mu.
func (e *Entry[T, S]) remember(r reading[T, S]) {
	e.state, e.backlog, e.epoch, e.failure, e.unknown = r.State, r.backlog, 0, nil, false
	e.state.Mine = true
	if r.Err == nil {
		e.startScrub(r.Summary.LastScrub(), r.manifest)
	}
}

// Peek reads a directory's manifest as it is now, whoever owns it. The error is
// fileset.ErrAbsent if nothing is stored there. Final is as in fileset.Peeked.
func (c *Catalog[T, S]) Peek(name string) (summary S, final bool, err error) {
	r := c.peek(name)
	return r.Summary, r.manifest.Final, r.Err
}

// Describe tells of a directory of any server, without taking, opening or locking it. It
// reads the manifest unless that is known. The error is fileset.ErrAbsent if nothing is stored
// there, or else says that the store would not tell who owns it.
func (c *Catalog[T, S]) Describe(name string) (State[T, S], error) {
	node := c.shared.Node
	c.mu.Lock()
	e := c.entry(name)
	if e.state.Mine && !node.Shared() {
		defer c.mu.Unlock()
		return c.labelled(e), nil
	}
	version := e.version
	e.refs++ // which only keeps the entry
	c.mu.Unlock()
	holder, err := node.Holder(c.path(name))

	c.mu.Lock()
	defer c.mu.Unlock()
	defer func() {
		e.refs--
		e.prune()
	}()
	if err != nil {
		return State[T, S]{}, err
	}
	// Another server may have had a closed directory since its manifest was read.
	if holder.Mine && e.state.Mine && (e.state.Open || e.failure != nil || e.epoch == holder.Epoch()) {
		return c.labelled(e), nil
	}
	c.mu.Unlock()
	r := c.peek(name)
	c.mu.Lock()
	absent := errors.Is(r.Err, fileset.ErrAbsent)
	if e.version == version && e.lockers == 0 && !e.state.Open && !e.unknown && c.alive.Err() == nil {
		if e.state.Mine {
			e.forget()
		}
		if holder.Mine && !absent {
			e.remember(r)
			e.epoch = holder.Epoch()
		}
	} else if !node.Shared() && !absent && !e.state.Mine {
		e.unknown = true // the reading may be out of date, and a lone server makes no second survey
	}
	if r.Mine = holder.Mine; holder.Mine || holder.Alive {
		r.Server = holder.ID
	}
	if absent {
		return State[T, S]{}, r.Err
	}
	return r.State, nil
}

// labelled returns an entry's state, with the names filled in. The caller holds mu.
func (c *Catalog[T, S]) labelled(e *Entry[T, S]) State[T, S] {
	state := e.state
	if state.Name = e.Name; state.Mine {
		state.Server = c.shared.Node.Self().ID
	}
	return state
}

// Names returns the names of the directories, in order. Some may hold nothing.
func (c *Catalog[T, S]) Names() ([]string, error) {
	names, err := c.shared.Node.Store().Dirs(c.kind.Directory)
	if err != nil {
		return nil, fmt.Errorf("list the %ss: %w", c.kind.Noun, err)
	}
	return slices.DeleteFunc(names, func(name string) bool { return !c.kind.Valid(name) }), nil
}

// List describes the directories of all servers, in order of name.
//
// It opens none that has a summary. One of this server's has none after a crash, for example,
// and is then opened in the background. List hastens that for half a second at most, and
// describes the rest by their last manifests.
func (c *Catalog[T, S]) List() ([]State[T, S], error) {
	names, err := c.Names()
	if err != nil {
		return nil, err
	}
	list, errs := make([]State[T, S], len(names)), make([]error, len(names))
	inParallel(len(names), func(i int) { list[i], errs[i] = c.Describe(names[i]) })
	var stale []int
	for i, err := range errs {
		if err != nil && !errors.Is(err, fileset.ErrAbsent) {
			return nil, fmt.Errorf("%s %q: %w", c.kind.Noun, names[i], err)
		} else if s := list[i]; s.Mine && s.stale && !s.Open {
			stale = append(stale, i)
		}
	}
	if len(stale) > 0 {
		c.awaitBriefly(func(waiting context.Context) {
			for _, i := range stale {
				if waiting.Err() == nil {
					c.hasten(waiting, names[i])
				}
			}
		})
		c.mu.Lock()
		for _, i := range stale {
			if e := c.entries[names[i]]; e != nil && e.state.Mine {
				list[i] = c.labelled(e)
			}
		}
		c.mu.Unlock()
	}
	return slices.DeleteFunc(list, func(s State[T, S]) bool { return s.Name == "" }), nil
}

// hasten opens a directory that is due without waiting for the background work to reach it.
func (c *Catalog[T, S]) hasten(ctx context.Context, name string) {
	_ = c.Maintain(ctx, name, func(e *Entry[T, S]) (err error) { // the entry keeps the error
		var due bool
		if e.update(func() { due = e.due(time.Now()) }); due {
			_, err = e.Open()
		}
		return err
	})
}

// Owned describes those of this server's directories that wanted accepts, in order of name. It
// does no I/O. Wanted is called with the catalog locked, so it must be quick and take no lock.
func (c *Catalog[T, S]) Owned(wanted func(*State[T, S]) bool) (list []State[T, S]) {
	c.mu.Lock()
	for _, e := range c.entries {
		if e.state.Mine && (wanted == nil || wanted(&e.state)) {
			list = append(list, c.labelled(e))
		}
	}
	c.mu.Unlock()
	slices.SortFunc(list, func(a, b State[T, S]) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// awaitBriefly runs f in the background, and waits for it until its context ends.
func (c *Catalog[T, S]) awaitBriefly(f func(waiting context.Context)) {
	waiting, cancel := context.WithTimeout(c.alive, briefWait)
	defer cancel()
	c.mu.Lock()
	if c.alive.Err() == nil { // else Close may be waiting already
		c.background.Go(func() {
			defer cancel()
			f(waiting)
		})
	}
	c.mu.Unlock()
	<-waiting.Done()
}
