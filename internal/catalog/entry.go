package catalog

import (
	"errors"
	"log/slog"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// ElsewhereTime is how long another server is taken to own a directory without asking again.
	ElsewhereTime = 250 * time.Millisecond
	// brokenTime is the pause between attempts to open a damaged directory on request, or to
	// clear away what a failed deletion has left.
	brokenTime = 5 * time.Second
)

// Entry is the catalog's record of one name: a directory that this server owns, or a name that
// is being worked on. Its methods need it locked, by Catalog.With or Maintain, unless they say not.
type Entry[T Resource, S Summary] struct {
	Name    string
	catalog *Catalog[T, S]

	// lock has an element while the directory is opened, closed or otherwise worked on. It comes
	// before all other locks, and guards dir.
	lock chan struct{}
	dir  store.Dir // as last taken

	// The catalog's mu guards the rest.
	state   State[T, S]
	set     *fileset.Set // nil unless it is open
	job     *scrub.Job   // nil unless it is this server's and is not known to be broken
	backlog compaction.Backlog
	epoch   uint64 // of the owner when the manifest was read or written; 0 if unknown

	lockers     int       // hold the lock, or wait for it
	version     uint64    // rises each time that the lock is given up
	refs        int       // keep it open
	used        time.Time // when a reference was last released
	closing     bool      // no reference may be taken without the lock
	maintaining bool      // background work is under way
	sealed      time.Time // when that work last saw no unfinished file; only it uses this
	ticks       int       // in which it has been maintained since it was opened

	// failure is why it was not opened, created or erased the last time.
	failure   error
	failed    time.Time
	unknown   bool      // only opening it will tell what it holds, as after a failed deletion
	notBefore time.Time // it is not opened in the background until then
}

// Hold takes a reference, which keeps the entry from being closed for idleness. It is still
// closed if it is deleted, handed over or taken over.
func (e *Entry[T, S]) Hold() {
	e.catalog.mu.Lock()
	defer e.catalog.mu.Unlock()
	e.refs++
}

// Release drops a reference. The entry need not be locked.
func (e *Entry[T, S]) Release() {
	now := time.Now()
	e.catalog.mu.Lock()
	defer e.catalog.mu.Unlock()
	e.refs, e.used = e.refs-1, now
	e.prune()
}

// State returns what is known of the directory. The entry need not be locked.
func (e *Entry[T, S]) State() State[T, S] {
	e.catalog.mu.Lock()
	defer e.catalog.mu.Unlock()
	return e.catalog.labelled(e)
}

// RecentFailure returns why Open failed a moment ago, if trying again so soon is not worth it.
// The entry need not be locked.
func (e *Entry[T, S]) RecentFailure() error {
	e.catalog.mu.Lock()
	defer e.catalog.mu.Unlock()
	return e.recentFailure()
}

func (e *Entry[T, S]) recentFailure() error {
	if e.failure == nil {
		return nil
	}
	if age := time.Since(e.failed); (errors.Is(e.failure, cluster.ErrElsewhere) && age < ElsewhereTime) || (Lasting(e.failure) && age < brokenTime) {
		return e.failure
	}
	return nil
}

// Lasting reports whether an error comes of what is stored, so that trying again will not help.
func Lasting(err error) bool {
	return errors.Is(err, datafile.ErrDamaged) || errors.Is(err, datafile.ErrUnsupported)
}

// Logger returns a logger that names the volume or bucket. The entry need not be locked.
func (e *Entry[T, S]) Logger() *slog.Logger {
	return e.catalog.shared.Logger.With(e.catalog.kind.Noun, e.Name)
}

// prune drops an entry that says nothing and that nobody has. The caller holds the catalog's mu.
func (e *Entry[T, S]) prune() {
	if e.lockers == 0 && e.refs == 0 && !e.maintaining && !e.state.Mine && !e.unknown && e.recentFailure() == nil {
		delete(e.catalog.entries, e.Name)
	}
}

// forget records that the directory, which is closed, is gone or is another server's. The caller
// holds the catalog's mu.
func (e *Entry[T, S]) forget() {
	e.state, e.backlog, e.failure, e.unknown = State[T, S]{}, compaction.Backlog{}, nil, false
	e.stopScrub()
}

// update calls f with the catalog's mu held.
func (e *Entry[T, S]) update(f func()) {
	e.catalog.mu.Lock()
	defer e.catalog.mu.Unlock()
	f()
}
