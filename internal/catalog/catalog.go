// Package catalog looks after the directories of a store, for volumes and buckets alike.
//
// A server owns a directory whether or not it has it open. The catalog opens one when it is
// first used, and closes it when it has been idle for a minute. While it is closed, all that
// is in memory is a summary of its manifest, which listings are made from. The catalog opens
// it again, for as long as that takes, when a scrub, compaction or other work falls due.
//
//	          first use, or work is due
//	closed ----------------------------> open ---> closed and forgotten, if it is
//	       <----------------------------           deleted, handed over or taken over
//	          idle, and no work is left
//
// What the files hold is the business of a Kind.
package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// maxParallel bounds the directories that a listing reads, or Close closes, at once.
const maxParallel = 8

// ErrExists means that Entry.Create has found the directory in use.
var ErrExists = errors.New("already exists")

// Kind is volumes or buckets. T is one that is open, and S describes one that is not.
type Kind[T Resource, S Summary] struct {
	// Noun is for messages, such as "volume". Directory holds a directory for each.
	Noun, Directory string
	// ErrClosed is the error of a catalog that has been closed.
	ErrClosed error
	// Valid reports whether a directory's name can be that of one of this kind.
	Valid func(name string) bool
	// Summarize reads a manifest, whose Summary is what Resource.Close returned, or nil.
	// After an error the directory is not opened, and so is not written to.
	Summarize func(name string, manifest fileset.Peeked) (S, error)
	// Open builds one from a recovered set. The entry's State has the Summary that the manifest
	// had before recovery. The catalog closes the set if it fails.
	Open func(e *Entry[T, S], set *fileset.Set, batches []fileset.Stored) (T, error)
	// Due reports whether one that is closed has work of its own, for which it is to be
	// opened. It is called for each every few ticks, so it must be quick and do no I/O.
	Due func(summary S) bool
	// SealAfter is how long one that is in use may go without a write before its files are
	// sealed. The default is the IdleTime.
	SealAfter time.Duration
}

// Summary describes a volume or a bucket that is closed. It is never changed.
type Summary interface {
	// LastScrub returns when the last check that found it sound began, or else when it was created.
	LastScrub() time.Time
	// Incomplete reports whether a figure is missing that only opening it would give.
	Incomplete() bool
}

// Resource is an open volume or bucket. Close is called once, with its entry locked. The other
// methods are called without that lock, so they may run during Close or after it.
type Resource interface {
	Compactor() *compaction.Compactor
	// Maintain does its own background work. It is called once in a tick, and may be called
	// sooner after it has been opened. Calls do not overlap.
	Maintain(ctx context.Context)
	// Busy reports whether it is to stay open though nobody uses it.
	Busy() bool
	// Seal finishes the files that are being appended to. It stays usable.
	Seal()
	// Assess works out what the findings of a scrub mean.
	Assess(*fileset.Findings) (Outcome, error)
	// Close ends its use, for a reason that is Kind.ErrClosed, store.ErrFenced or the cause given
	// to Entry.Close. If save is set it first makes all durable, and returns the figures that
	// the manifest does not have otherwise, or nil if there are none.
	Close(cause error, save bool) (summary json.RawMessage, err error)
}

// Catalog is the directories of one kind. It is safe for concurrent use.
type Catalog[T Resource, S Summary] struct {
	// ScrubbedBytes counts what the scrub has read.
	ScrubbedBytes atomic.Int64

	shared     *Shared
	kind       Kind[T, S]
	alive      context.Context
	stop       context.CancelFunc
	background sync.WaitGroup

	// mu guards the rest and some fields of the entries. It is never held across I/O.
	mu      sync.Mutex
	entries map[string]*Entry[T, S]
	open    map[*Entry[T, S]]struct{}
}

// New returns a catalog that does nothing until Start is called.
func New[T Resource, S Summary](shared *Shared, kind Kind[T, S]) *Catalog[T, S] {
	c := &Catalog[T, S]{shared: shared, kind: kind, entries: map[string]*Entry[T, S]{}, open: map[*Entry[T, S]]struct{}{}}
	c.alive, c.stop = context.WithCancel(context.Background())
	return c
}

// Start reads the manifests of this server's directories, and starts the background work. It
// waits for them for half a second at most. After an error the catalog is closed.
func (c *Catalog[T, S]) Start() error {
	names, err := c.Names()
	if err != nil {
		c.stop()
		return err
	}
	c.awaitBriefly(func(context.Context) { c.survey(names) })
	c.background.Go(func() { c.shared.EveryTick(c.alive, c.maintainOpen) })
	c.background.Go(c.maintainClosed)
	c.background.Go(c.keepSurveying)
	return nil
}

func (c *Catalog[T, S]) path(name string) string { return c.kind.Directory + "/" + name }

// View returns a directory for reading, whoever owns it.
func (c *Catalog[T, S]) View(name string) store.View { return c.shared.Node.Store().View(c.path(name)) }

// With calls f with the name's entry locked. That counts as a use, so what f opens stays open
// for the IdleTime at least. Whoever locks two entries does so in order of name.
func (c *Catalog[T, S]) With(ctx context.Context, name string, f func(*Entry[T, S]) error) error {
	return c.Maintain(ctx, name, func(e *Entry[T, S]) error {
		e.Hold()
		defer e.Release()
		return f(e)
	})
}

// Maintain is With for work that does not count as a use.
func (c *Catalog[T, S]) Maintain(ctx context.Context, name string, f func(*Entry[T, S]) error) error {
	c.mu.Lock()
	e := c.entry(name)
	e.lockers++
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		e.lockers--
		e.version++
		e.prune()
	}()
	select {
	case e.lock <- struct{}{}:
		defer func() { <-e.lock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.alive.Err() != nil {
		return c.kind.ErrClosed
	}
	return f(e)
}

// entry returns a name's entry, which it makes if need be. The caller holds mu.
func (c *Catalog[T, S]) entry(name string) *Entry[T, S] {
	e := c.entries[name]
	if e == nil {
		e = &Entry[T, S]{Name: name, catalog: c, lock: make(chan struct{}, 1)}
		c.entries[name] = e
	}
	return e
}

// HoldOpen is Entry.Hold for one that is open. It does not wait for the entry's lock, and
// returns a nil entry if it is not open.
func (c *Catalog[T, S]) HoldOpen(name string) (e *Entry[T, S], resource T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e = c.entries[name]; e == nil || !e.state.Open || e.closing {
		return nil, resource
	}
	e.refs++
	return e, e.state.Resource
}

// Lookup returns one that is open. Nothing keeps it from being closed.
func (c *Catalog[T, S]) Lookup(name string) (resource T, open bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[name]; e != nil {
		return e.state.Resource, e.state.Open
	}
	return resource, false
}

// Resources returns all that are open, in no order. Nothing keeps them from being closed.
func (c *Catalog[T, S]) Resources() (resources []T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e := range c.open {
		resources = append(resources, e.state.Resource)
	}
	return resources
}

// Close closes all that is open, and waits for the background work.
func (c *Catalog[T, S]) Close() error {
	c.mu.Lock()
	if c.alive.Err() != nil {
		c.mu.Unlock()
		return c.kind.ErrClosed
	}
	c.stop()
	entries := slices.Collect(maps.Values(c.entries))
	for _, e := range entries {
		if e.job != nil {
			e.job.Remove()
		}
	}
	c.mu.Unlock()
	errs := make([]error, len(entries))
	inParallel(len(entries), func(i int) {
		e := entries[i]
		e.lock <- struct{}{}
		defer func() { <-e.lock }()
		errs[i] = e.Close(c.kind.ErrClosed, true)
		e.update(e.stopScrub)
	})
	c.background.Wait()
	return errors.Join(errs...)
}

func inParallel(n int, f func(i int)) {
	var workers sync.WaitGroup
	var next atomic.Int64
	for range min(n, maxParallel) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				f(i)
			}
		})
	}
	workers.Wait()
}
