package volume

import (
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

func server(t *testing.T, s *mem.Store, id string, tune ...func(*shared)) *Catalog {
	t.Helper()
	node, err := cluster.Join(s.Shared(), cluster.Server{ID: id}, cluster.MinLease*2, slog.New(slog.DiscardHandler))
	must(t, err)
	return openOn(t, node, tune...)
}

func TestVolumesMoveBetweenServers(t *testing.T) {
	s := mem.New(1)
	a, b := server(t, s, "a"), server(t, s, "b")
	defer closeCatalog(t, b)
	v := create(t, a, "v", 100)
	write(t, v, fill(1, 100), 0)
	if err := errorOf(b.Attach("v", "")); !errors.Is(err, ErrElsewhere) || !errors.Is(b.Create("v", 1), ErrExists) {
		t.Fatal(err)
	}
	if list, err := b.List(); err != nil || len(list) != 1 || list[0].Server != "a" || list[0].SizeBytes != 100 {
		t.Fatalf("%+v, %v", list, err)
	}
	must(t, a.HandOver("v", "b"))
	<-v.Done()
	holds(t, b, "v", fill(1, 100))
	if err := a.Delete("v"); !errors.Is(err, ErrElsewhere) {
		t.Fatal(err)
	}
	must(t, b.HandOver("v", "a"))
	write(t, attach(t, a, "v"), fill(2, 100), 0)
	closeCatalog(t, a)
	holds(t, b, "v", fill(2, 100))
}

func TestAFencedOwnerAcknowledgesNothingAndDropsItsClients(t *testing.T) {
	s := mem.New(1)
	c := server(t, s, "a")
	defer closeCatalog(t, c)
	v := create(t, c, "v", 100)
	write(t, v, fill(1, 100), 0)
	must(t, v.Commit())
	must(t, errorOf(store.Seize(s, "volumes/v", "b")))
	if err := v.Commit(); !errors.Is(err, ErrFenced) {
		t.Fatalf("a commit of nothing gave %v", err)
	}
	write(t, v, fill(2, 100), 0)
	if err := v.Commit(); !errors.Is(err, ErrFenced) {
		t.Fatalf("a commit gave %v", err)
	}
	must(t, c.maintain("v", func(e *entry) error { return errorOf(e.Check()) }))
	<-v.Done()
	holds(t, c, "v", fill(1, 100))
}

// once runs f at the first store operation that matches, and fails that with its error.
func once(s *mem.Store, kind, pathEnd string, f func() error) {
	var done atomic.Bool
	s.SetHook(func(o mem.Op) error {
		if o.Kind == kind && strings.HasSuffix(o.Path, pathEnd) && !done.Swap(true) {
			return f()
		}
		return nil
	})
}

func inject() error { return errInjected }

func TestADeletionDecidedBeforeATakeoverIsVoid(t *testing.T) {
	s := mem.New(1)
	a, b := server(t, s, "a"), server(t, s, "b")
	defer closeCatalog(t, a)
	v := create(t, a, "v", 100)
	write(t, v, fill(1, 100), 0)
	snap(t, a, "v@s")
	must(t, v.Close())
	once(s, "list", "volumes/v", func() error {
		return errors.Join(errorOf(store.Seize(s, "volumes/v", "b")), b.Clone("v@s", "clone"), b.Close())
	})
	if err := a.Delete("v"); !errors.Is(err, ErrFenced) {
		t.Fatal(err)
	}
	holds(t, a, "clone", fill(1, 100))
}

func TestAnOpenSnapshotDoesNotOutliveOwnership(t *testing.T) {
	s := mem.New(1)
	a, b := server(t, s, "a"), server(t, s, "b")
	defer closeCatalog(t, a)
	defer closeCatalog(t, b)
	must(t, a.Create("v", 100))
	snap(t, a, "v@s")
	holds(t, a, "v@s", make([]byte, 100))
	once(s, "own", "volumes/v", inject)
	if err := a.Restore("v@s", false); !errors.Is(err, errInjected) {
		t.Fatal(err)
	}
	must(t, errors.Join(errorOf(store.Seize(s, "volumes/v", "b")), b.DeleteSnapshot("v@s")))
	write(t, attach(t, b, "v"), fill(2, 100), 0)
	snap(t, b, "v@s")
	must(t, b.HandOver("v", "a"))
	holds(t, a, "v@s", fill(2, 100))
}

func TestAFlushAfterTheFenceCannotRideOnAnEarlierSync(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	v := create(t, c, "v", 100)
	write(t, v, fill(1, 100), 0)
	must(t, v.Commit())
	write(t, v, fill(2, 100), 0)
	late := make(chan error, 1)
	once(s, "sync", ".log", func() error {
		once(s, "append", ".log", func() error { // the mark
			go func() { late <- errors.Join(errorOf(store.Seize(s, "volumes/v", "b")), v.Commit()) }()
			time.Sleep(50 * time.Millisecond) // if that is too short, the case is only an easier one
			return nil
		})
		return nil
	})
	must(t, v.Commit())
	if err := <-late; !errors.Is(err, ErrFenced) {
		t.Fatal(err)
	}
	closeCatalog(t, c)
}
