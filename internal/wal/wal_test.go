package wal

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

var errInjected = errors.New("injected")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// counter is a Source whose changes are only counted. Each Persist logs one block.
type counter struct {
	changes  atomic.Uint64
	persists int
}

func (c *counter) Persist(appendToLog Append) (uint64, error) {
	changes := c.changes.Load()
	c.persists++
	return changes, appendToLog(datafile.Batch{
		Seq: changes, Time: time.Now(), Runs: []datafile.Run{{Kind: datafile.Written, Count: 1}}, Payloads: [][]byte{make([]byte, datafile.BlockBytes)},
	})
}

// rig is a log in a store of its own.
type rig struct {
	*testing.T
	counter
	store    *mem.Store
	set      *fileset.Set
	log      *Log
	counters fileset.Counters
}

func newRig(t *testing.T, fileBytes int64) *rig {
	r := &rig{T: t, store: mem.New(1)}
	dir, err := store.Seize(r.store, "v", "test")
	must(t, err)
	r.set, err = fileset.Create(dir, []byte("{}"), 0, slog.New(slog.DiscardHandler))
	must(t, err)
	r.log = New(r.set, &r.counter, fileBytes, &r.counters)
	t.Cleanup(r.set.Close)
	t.Cleanup(r.log.Finish)
	return r
}

// commit makes a change and commits it.
func (r *rig) commit() error { return r.log.Commit(r.changes.Add(1)) }

// onSync calls f at each sync of a log file.
func (r *rig) onSync(f func() error) {
	r.store.SetHook(func(o mem.Op) error {
		if o.Kind == "sync" && strings.HasSuffix(o.Path, ".log") {
			return f()
		}
		return nil
	})
}

func (r *rig) logFiles() (n int) {
	for path := range r.store.Files() {
		if strings.HasSuffix(path, ".log") {
			n++
		}
	}
	return n
}

// expectAfterCrash checks the numbers of the batches that a power loss would leave.
func (r *rig) expectAfterCrash(want ...uint64) {
	r.Helper()
	dir, err := store.Seize(r.store.Crash(), "v", "test")
	must(r, err)
	set, err := fileset.Open(dir, slog.New(slog.DiscardHandler))
	must(r, err)
	defer set.Close()
	batches, err := set.Recover()
	must(r, err)
	var got []uint64
	for _, b := range batches {
		got = append(got, b.Seq)
	}
	if !slices.Equal(got, want) {
		r.Fatalf("a crash leaves the batches %v, want %v", got, want)
	}
}

func TestCommitsThatArriveDuringASyncShareTheNext(t *testing.T) {
	const late = 20
	r := newRig(t, 1<<20)
	syncing, proceed := make(chan struct{}), make(chan struct{})
	hold := sync.OnceFunc(func() { close(syncing); <-proceed })
	r.onSync(func() error { hold(); return nil })
	errs := make(chan error)
	go func() { errs <- r.commit() }()
	<-syncing
	for range late {
		change := r.changes.Add(1)
		go func() { errs <- r.log.Commit(change) }()
	}
	close(proceed)
	for range 1 + late {
		must(t, <-errs)
	}
	if syncs := r.counters.Syncs.Load(); syncs != 2 {
		t.Errorf("%d commits took %d syncs", 1+late, syncs)
	}
	r.expectAfterCrash(1, 1+late)
}

func TestWhatIsDurableIsNotPersistedAgain(t *testing.T) {
	r := newRig(t, 1<<20)
	if must(t, r.log.Commit(0)); r.persists != 0 || r.logFiles() != 0 {
		t.Errorf("a commit of nothing took %d calls and %d files", r.persists, r.logFiles())
	}
	if must(t, errors.Join(r.commit(), r.log.Commit(1))); r.persists != 1 {
		t.Errorf("one change took %d calls", r.persists)
	}
}

func TestAFailedCommitIsMadeAgainInANewFile(t *testing.T) {
	r := newRig(t, 1<<20)
	must(t, r.commit())
	r.onSync(func() error { return errInjected })
	for _, err := range []error{r.commit(), r.log.Commit(2)} {
		if !errors.Is(err, errInjected) {
			t.Fatalf("a commit that was not synced gave %v", err)
		}
	}
	must(t, r.log.Commit(1)) // which came before the failure
	r.store.SetHook(nil)
	if must(t, r.log.Commit(2)); r.logFiles() != 2 {
		t.Errorf("there are %d files", r.logFiles())
	}
	r.expectAfterCrash(1, 2)
}

func TestAFullFileIsLeft(t *testing.T) {
	r := newRig(t, datafile.BlockBytes)
	if must(t, errors.Join(r.commit(), r.commit(), r.commit())); r.logFiles() != 3 {
		t.Errorf("there are %d files", r.logFiles())
	}
	r.expectAfterCrash(1, 2, 3)
}

func TestOnlyAFinishedFileCanBeDropped(t *testing.T) {
	r := newRig(t, 1<<20)
	must(t, errors.Join(r.commit(), r.set.DropLogs(1)))
	r.log.Finish()
	r.expectAfterCrash(1)
	if must(t, r.set.DropLogs(1)); r.logFiles() != 0 {
		t.Errorf("there are %d files", r.logFiles())
	}
	must(t, r.commit())
	r.expectAfterCrash(2)
}
