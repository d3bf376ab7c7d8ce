package hdfs

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

// whileReading runs f while the files are read as fast as can be.
func whileReading(t *testing.T, v store.View, names []string, want []byte, f func()) {
	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for _, name := range names {
		r := must(v.Open(name))
		reads(t, r, 0, want)
		for range 4 {
			readers.Go(func() {
				for got := make([]byte, len(want)); !stop.Load(); {
					if _, err := r.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
						t.Errorf("%s has wrong bytes: %v", name, err)
						return
					}
				}
			})
		}
	}
	f()
}

func TestReadsCostAMovingFileNoReplica(t *testing.T) {
	url, content := hdfstest.Shared(t).URL(), noise(700)
	_, d := ownNew(t, url, Options{})
	d.SetReplicas(1)
	rival := openStore(t, url, Options{})
	var left []string
	for i := range 12 {
		for who, v := range []store.View{d, rival.View("d")} {
			name := fmt.Sprint(i, "-", who)
			w := synced(t, d, name, content)
			whileReading(t, v, []string{name}, content, func() {
				w.recorded = false // leaves the sync and the mark to Settle
				expect(t, errors.Join(w.Close(), d.Settle(name)), nil)
			})
			holds(t, d, name, content)
		}
		if i%3 == 0 {
			left = append(left, synced(t, d, fmt.Sprint(i), content).name)
		}
	}
	left = append(left, "0-0")
	whileReading(t, d, left, content, func() {
		next := must(store.Seize(rival, "d", "second"))
		for _, name := range left {
			expect(t, next.Settle(name), nil)
		}
	})
	for _, name := range left {
		holds(t, rival.View("d"), name, content)
	}
}

// With one replica, only a read that asks for checksums finds damage.
func TestChecksumsAreAskedForOnlyOnceAFileIsSettled(t *testing.T) {
	t.Parallel()
	c := hdfstest.Shared(t)
	s, d := ownNew(t, c.URL(), Options{})
	d.SetReplicas(1)
	w := synced(t, d, "f", noise(700))
	own, other := must(d.Open("f")), must(s.View("d").Open("f"))
	corrupt(t, c, located(w), 0, 0)
	checked := func(r store.Reader) bool {
		err := errorOf(r.ReadAt(make([]byte, 1), 0))
		return err != nil && strings.Contains(err.Error(), errChecksum.Error())
	}
	if checked(own) || checked(other) {
		t.Error("reads of an open file ask for checksums")
	}
	expect(t, w.Close(), nil)
	eventually(t, "reads of the settled file are checked", func() bool { return checked(own) && checked(other) })
	if unmark(w); checked(must(d.Open("f"))) {
		t.Error("reads of a file that may be reopened ask for checksums")
	}
	expect(t, d.Remove("f"), nil)
}

func TestACorruptReplicaOfAnOpenFileIsReadAround(t *testing.T) {
	t.Parallel()
	c, content := hdfstest.Shared(t), noise(5000)
	s, d := ownNew(t, c.URL(), Options{})
	for who, v := range []store.View{d, s.View("d")} {
		for i := range 3 {
			name := fmt.Sprint(who, "-", i)
			w := synced(t, d, name, content)
			r, b := pinned(v, name)
			corrupt(t, c, b, i, 1000)
			reads(t, r, 0, content)
			expect(t, errors.Join(w.Close(), d.Remove(name)), nil)
		}
	}
}

func TestASettledFileIsNotReopened(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	w := closed(t, d, "f", []byte("x"))
	// A namenode reports an ACL as one more bit of the mode. This entry lets a user read.
	must(s.namenode.call("modifyAclEntries", pathRequest(byID(w.id)).with(2, message{}.withNumber(1, 0).withNumber(2, 0).withNumber(3, 4).withText(4, "backup"))))
	before := located(w).stamp
	expect(t, must(store.Seize(s, "d", "second")).Settle("f"), nil)
	if !isSettled(w) || located(w).stamp != before || len(s.orphans.due(time.Now().Add(time.Hour))) > 0 {
		t.Error("a new owner reopens a file that was closed and synced")
	}
}

func TestOnlyTheOwnersClosedAndSyncedFilesAreMarked(t *testing.T) {
	t.Parallel()
	url := hdfstest.Shared(t).URL()
	_, d := ownNew(t, url, Options{})
	unsynced := must(d.Create("unsynced", store.Bulk)).(*writer)
	expect(t, errors.Join(unsynced.Append([]byte("x")), unsynced.Close()), nil)
	if <-unsynced.done; isSettled(unsynced) {
		t.Error("a file that was never synced is marked")
	}

	// The marks come late here, as they may from a Close in the background.
	removed := synced(t, d, "f", []byte("x"))
	expect(t, errors.Join(removed.Close(), d.Remove("f")), nil)
	w := synced(t, d, "f", []byte("y"))
	if removed.markSettled(); isSettled(w) {
		t.Error("a file has the mark of an earlier one of its name")
	}
	must(store.Seize(openStore(t, url, Options{}), "d", "second"))
	if w.markSettled(); isSettled(w) {
		t.Error("a fenced writer has marked its file")
	}
}
