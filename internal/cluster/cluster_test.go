package cluster

import (
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func join(t *testing.T, s *mem.Store, id string) *Node {
	t.Helper()
	n, err := Join(s.Shared(), Server{ID: id, NBD: []string{id + ":1"}}, DefaultLease, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(n.die)
	return n
}

// die stops the node with no word to the others.
func (n *Node) die() {
	n.stop()
	n.background.Wait()
}

func acquire(t *testing.T, n *Node, within time.Duration) store.Dir {
	t.Helper()
	start := time.Now()
	dir, err := n.Acquire("d")
	if must(t, err); time.Since(start) > within {
		t.Fatalf("it took %v", time.Since(start))
	}
	return dir
}

func refused(t *testing.T, n *Node, owner string) {
	t.Helper()
	_, err := n.Acquire("d")
	if e, ok := errors.AsType[*ElsewhereError](err); !ok || e.Owner.ID != owner || !strings.Contains(err.Error(), owner+":1") {
		t.Fatalf("got %v, want to be sent to %s", err, owner)
	}
}

func TestOwnershipFollowsTheLiving(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		a, b := join(t, s, "a"), join(t, s, "b")
		first := acquire(t, a, 0)
		refused(t, b, "a")
		time.Sleep(10 * DefaultLease)
		refused(t, b, "a")

		a.die()
		time.Sleep(DefaultLease / 2)
		must(t, first.Check())
		acquire(t, b, DefaultLease)
		if err := first.Check(); !errors.Is(err, store.ErrFenced) {
			t.Fatalf("the old owner's check gave %v", err)
		}

		a = join(t, s, "a")
		refused(t, a, "b")
		must(t, b.Give("d", "a"))
		refused(t, b, "a")
		acquire(t, a, 0)
		must(t, a.Close())
		acquire(t, b, 0)

		b.die()
		acquire(t, join(t, s, "b"), 0)
	})
}

func TestAServerThatHasJustRestartedIsNotTakenForDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		a, b := join(t, s, "a"), join(t, s, "b")
		acquire(t, a, 0)
		a.die()
		time.Sleep(2*DefaultLease + b.interval()/2) // between two polls

		// A listing gets only a few looks at the dead, and here uses them up.
		var polls atomic.Int64
		s.SetHook(func(o mem.Op) error {
			if o == (mem.Op{Kind: "list", Path: serversDir}) {
				polls.Add(1)
			}
			return nil
		})
		for range 100 {
			if h, err := b.Holder("d"); err != nil || h.Alive {
				t.Fatalf("%+v, %v", h, err)
			}
		}
		if polls.Load() != int64(b.extraPolls.Burst()) {
			t.Fatalf("%d polls", polls.Load())
		}

		acquire(t, join(t, s, "a"), 0)
		refused(t, b, "a")
	})
}

func TestAnOutageOfTheStoreKillsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		a, b := join(t, s, "a"), join(t, s, "b")
		acquire(t, a, 0)
		s.SetHook(func(mem.Op) error { return errors.New("unreachable") })
		time.Sleep(10 * DefaultLease)
		s.SetHook(nil)
		must(t, b.poll())
		if h, err := b.Holder("d"); err != nil || !h.Alive {
			t.Fatalf("%+v, %v", h, err)
		}
	})
}

func TestOneOfTwoRacersWins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		a, racers := join(t, s, "a"), []*Node{join(t, s, "b"), join(t, s, "c")}
		acquire(t, a, 0)
		a.die()
		time.Sleep(2 * DefaultLease)
		var wins atomic.Int32
		var wg sync.WaitGroup
		for _, n := range racers {
			wg.Go(func() {
				if _, err := n.Acquire("d"); err == nil {
					wins.Add(1)
				} else if _, ok := errors.AsType[*ElsewhereError](err); !ok {
					t.Error(err)
				}
			})
		}
		if wg.Wait(); wins.Load() != 1 {
			t.Fatalf("%d winners", wins.Load())
		}
		time.Sleep(forgetAfter + DefaultLease)
		if members := racers[0].Members(); len(members) != 2 {
			t.Fatalf("members: %+v", members)
		}
	})
}
