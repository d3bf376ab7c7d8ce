package hdfs

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

// relay passes connections on to a namenode, and can interfere with one call.
type relay struct {
	listener net.Listener
	stop     context.CancelFunc
	trap     atomic.Pointer[trap]
}

// trap runs when the namenode has answered a method. The answer is passed on if it returns true.
type trap struct {
	method string
	spring func() bool
}

func newRelay(t *testing.T, namenode string) *relay {
	ctx, cancel := context.WithCancel(t.Context())
	r := &relay{listener: listen(t)}
	r.stop = func() { cancel(); _ = r.listener.Close() }
	go func() {
		for {
			near, err := r.listener.Accept()
			if err != nil {
				return
			}
			far := must(net.Dial("tcp", namenode))
			hangUp := func() { _, _ = near.Close(), far.Close() }
			context.AfterFunc(ctx, hangUp)
			var armed atomic.Pointer[trap]
			go forward(far, near, hangUp, func(request []byte) bool {
				if trap := r.trap.Load(); trap != nil && bytes.Contains(request, []byte(trap.method)) && r.trap.CompareAndSwap(trap, nil) {
					armed.Store(trap)
				}
				return true
			})
			go forward(near, far, hangUp, func([]byte) bool {
				trap := armed.Swap(nil)
				return trap == nil || trap.spring()
			})
		}
	}()
	return r
}

func forward(to, from net.Conn, hangUp func(), pass func([]byte) bool) {
	defer hangUp()
	for p := make([]byte, 64<<10); ; {
		n, err := from.Read(p)
		if err != nil || !pass(p[:n]) || errorOf(to.Write(p[:n])) != nil {
			return
		}
	}
}

func (r *relay) address() string { return r.listener.Addr().String() }

// during runs f, which must call method, with a trap set.
func (r *relay) during(t *testing.T, method string, spring func() bool, f func()) {
	t.Helper()
	r.trap.Store(&trap{method, spring})
	if f(); r.trap.Load() != nil {
		t.Fatalf("%s was not called", method)
	}
}

// relayed opens one store twice: through a relay, and directly.
func relayed(t *testing.T) (r *relay, through, direct *Store) {
	c := hdfstest.Shared(t)
	r, direct = newRelay(t, c.Address), openStore(t, c.URL(), Options{})
	return r, openStore(t, "hdfs://"+r.address()+direct.root, Options{}), direct
}

func TestLostAnswers(t *testing.T) {
	t.Parallel()
	r, s, direct := relayed(t)
	losing := func(method string, f func()) { t.Helper(); r.during(t, method, func() bool { return false }, f) }
	var d store.Dir
	for epoch := range uint64(2) {
		losing("rename2", func() { d = must(store.Seize(s, "d", "a")) })
		if owner := must(direct.Owner("d")); owner != (store.Owner{Epoch: epoch + 1, Server: "a"}) {
			t.Fatalf("the owner is %v", owner)
		}
	}
	for _, method := range []string{"create", "addBlock", "fsync", "complete", "setPermission"} {
		losing(method, func() { closed(t, d, "f", []byte(method)) })
		holds(t, direct.View("d"), "f", []byte(method))
		losing("create", func() { expect(t, errorOf(d.Create("f", store.Bulk)), fs.ErrExist) })
		losing("delete", func() { expect(t, d.Remove("f"), nil) })
	}
	for _, method := range []string{"append", "updateBlockForPipeline", "updatePipeline"} {
		unmark(closed(t, d, "f", []byte(method)))
		losing(method, func() { expect(t, d.Settle("f"), nil) })
		holds(t, direct.View("d"), "f", []byte(method))
		expect(t, d.Remove("f"), nil)
	}
	w := synced(t, d, "open", []byte("x"))
	losing("create", func() { expect(t, errorOf(d.Create("open", store.Bulk)), fs.ErrExist) })
	expect(t, errors.Join(w.Close(), d.Remove("open")), nil)
	losing("delete", func() { expect(t, d.Destroy(), nil) })
	if dirs := names(must(direct.namenode.list(direct.root, false)), true); len(dirs) > 0 {
		t.Fatalf("%q is left", dirs)
	}
}

// An encrypted connection to a datanode takes a key from the namenode.
func TestDatanodesAreNotBlamedForTheNamenode(t *testing.T) {
	t.Parallel()
	c := hdfstest.Shared(t)
	r := newRelay(t, c.Address)
	s, d := ownNew(t, strings.Replace(c.URL(), c.Address, r.address(), 1), Options{RetryTime: 2 * time.Second})
	b := synced(t, d, "f", []byte("x")).pipeline.Load().block
	s.datanodes.secure = true
	r.stop()
	s.namenode.disconnect()
	_, _, err := s.fetch(b, make([]byte, 1), 0, true)
	expect(t, err, errGaveUp)
	if suspects := s.suspects.all(); len(suspects) > 0 {
		t.Fatalf("%d datanodes are suspected", len(suspects))
	}
}
