package hdfs

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

// tap tells whether the last packet that went to a datanode asked for an fsync.
type tap struct {
	net.Conn
	synced *atomic.Bool
}

func (c tap) Write(p []byte) (int, error) {
	// A packet's header comes in a write of its own: two lengths, then the tag of its offset.
	const lengthsBytes, offsetTag, syncBlock = 6, 1<<3 | 1, 5
	if len(p) > lengthsBytes && p[lengthsBytes] == offsetTag {
		if n := int(binary.BigEndian.Uint16(p[4:])); lengthsBytes+n <= len(p) {
			c.synced.Store(message(p[lengthsBytes:][:n]).flag(syncBlock))
		}
	}
	return c.Conn.Write(p)
}

// tapped returns a flag that says whether the store's last packet asked for an fsync.
func tapped(s *Store) *atomic.Bool {
	var synced atomic.Bool
	dial := s.namenode.options.DatanodeDialFunc
	s.namenode.options.DatanodeDialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		c, err := dial(ctx, network, address)
		return tap{c, &synced}, err
	}
	return &synced
}

// A datanode that is killed loses nothing that its kernel has, so only the packets show
// a missing sync.
func TestDatanodesAreAskedToSync(t *testing.T) {
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	synced := tapped(s)
	syncs := func(what string, err error) {
		t.Helper()
		if expect(t, err, nil); !synced.Swap(false) {
			t.Errorf("%s ended with no packet that asks for an fsync", what)
		}
	}
	w := must(d.Create("f", store.Bulk))
	syncs("the first Sync", errors.Join(w.Append(noise(100)), w.Sync()))
	syncs("a later Sync", errors.Join(w.Append(noise(200<<10)), w.Sync()))
	err := errors.Join(w.Append(noise(100)), w.Close())
	<-w.(*writer).done
	syncs("closing a file that has been synced", err)
	unmark(w.(*writer))
	syncs("Settle", d.Settle("f"))
}

func TestNothingIsBuiltOnAFileThatAQuotaLeftUnsynced(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	fsynced := tapped(s)
	room := func(blocks uint64) {
		must(s.namenode.call("setQuota", pathRequest(s.root).withNumber(2, 1000).withNumber(3, blocks*blockBytes+1<<20)))
	}
	unmark(closed(t, d, "old", []byte("kept")))
	unmark(closed(t, d, "reused", []byte("gone")))
	room(0)
	expect(t, errors.Join(d.Settle("old"), d.Settle("reused"), d.Remove("reused")), nil)

	// There is room for the new file's one replica, and not for the old file's three.
	room(1)
	d.SetReplicas(1)
	expect(t, must(d.Create("early", store.Bulk)).Append([]byte("x")), store.ErrNoSpace)

	room(3)
	fsynced.Store(false)
	w := must(d.Create("reused", store.Bulk)).(*writer)
	expect(t, w.dir.settleUnsynced(), nil)
	if !fsynced.Load() {
		t.Error("the old file was not synced")
	}
	room(1)
	expect(t, errors.Join(w.Append([]byte("x")), w.Sync()), nil)
	holds(t, d, "old", []byte("kept"))
}

// Lease recovery renames and lengthens a replica without an fsync. If a power loss undid
// that, HDFS would call the replica corrupt, with all that had been synced in it.
func TestRecoveredFilesAreSynced(t *testing.T) {
	t.Parallel()
	url := hdfstest.Shared(t).URL()
	for name, leave := range map[string]func(*Store) *writer{
		"failed": func(s *Store) *writer {
			w := synced(t, must(store.Seize(s, "failed", "first")), "f", []byte("kept"))
			_ = w.fail(io.ErrUnexpectedEOF)
			return w
		},
		"late": func(s *Store) *writer {
			w := synced(t, must(store.Seize(s, "late", "first")), "f", []byte("kept"))
			must(store.Seize(s, "late", "first"))
			_ = w.fail(io.ErrUnexpectedEOF)
			return w
		},
		"dead": func(s *Store) *writer {
			w := closed(t, must(store.Seize(openStore(t, url, Options{}), "dead", "first")), "f", []byte("kept"))
			unmark(w)
			must(store.Seize(s, "dead", "second"))
			return w
		},
		"fenced": func(s *Store) *writer {
			w := synced(t, must(store.Seize(openStore(t, url, Options{}), "fenced", "first")), "f", []byte("kept"))
			must(store.Seize(s, "fenced", "second"))
			return w
		},
	} {
		s := openStore(t, url, Options{})
		fsynced := tapped(s)
		w := leave(s)
		fsynced.Store(false)
		eventually(t, "the file of a "+name+" writer is synced", func() bool {
			s.closeOrphans(time.Now().Add(2 * leaseInterval))
			return len(s.orphans.due(time.Now().Add(time.Hour))) == 0
		})
		if !fsynced.Load() || !isClosed(w) || !isSettled(w) {
			t.Errorf("the file of a %s writer is left unsynced, open or unsettled", name)
		}
		holds(t, s.View(name), "f", []byte("kept"))
	}
}

func TestUnmarkedFilesDoNotCrowdOutOpenOnes(t *testing.T) {
	t.Parallel()
	url := hdfstest.Shared(t).URL()
	_, d := ownNew(t, url, Options{})
	open := synced(t, d, "a", []byte("x"))
	unmark(closed(t, d, "b", []byte("x")))
	s := openStore(t, url, Options{})
	for id := range uint64(maxOrphans - 1) {
		s.orphans.mu.Lock()
		s.orphans.since[orphan{id: id}] = time.Now().Add(time.Hour) // never due
		s.orphans.mu.Unlock()
	}
	next := must(store.Seize(s, "d", "second")).(*dir)
	if !s.orphans.has(orphan{open.id, next.pathOf("a")}) {
		t.Fatal("the recovered file will not be synced")
	}
}
