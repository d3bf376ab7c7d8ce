package nbd

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

// The tests' clients meet on the three bytes at x.
const x = 8 << 20

var (
	oldWrite   = req{Command: nbdproto.CmdWrite, Offset: x, Data: []byte("old")}
	newWrite   = req{Command: nbdproto.CmdWrite, Offset: x, Data: []byte("new")}
	disconnect = req{Command: nbdproto.CmdDisconnect}
)

func (f fixture) expect(c *nbdtest.Conn, want string) {
	f.Helper()
	if got := f.do(c, req{Command: nbdproto.CmdRead, Offset: x, Length: 3}); string(got) != want {
		f.Fatalf("the export has %q, want %q", got, want)
	}
}

func (f fixture) await(what string, done func() bool) {
	f.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (f fixture) awaitConnections(n int) {
	f.Helper()
	f.await("connections to end", func() bool { return f.server.Stats().Connections == n })
}

// awaitConn waits until something holds for one of the server's connections.
func (f fixture) awaitConn(what string, holds func(*conn) bool) {
	f.Helper()
	f.await(what, func() bool {
		f.server.mu.Lock()
		defer f.server.mu.Unlock()
		for c := range f.server.conns {
			if holds(c) {
				return true
			}
		}
		return false
	})
}

// dialer returns a way to connect on the network "tcp", "unix" or "tls".
func (f fixture) dialer(network string) func() *nbdtest.Conn {
	switch network {
	case "unix":
		dir, err := os.MkdirTemp("", "nbd") // TempDir can be too long for a socket's path
		f.must(err)
		f.Cleanup(func() { f.must(os.RemoveAll(dir)) })
		l, err := net.Listen("unix", filepath.Join(dir, "socket"))
		f.must(err)
		go func() { _ = f.server.Serve(l) }() // until the test's end
		return func() *nbdtest.Conn {
			c, err := nbdtest.Greet("unix", l.Addr().String())
			f.must(err)
			f.Cleanup(func() { _ = c.Close() })
			_, err = c.Go("disk")
			f.must(err)
			return c
		}
	case "tls":
		f.server.mu.Lock() // which every new connection takes
		defer f.server.mu.Unlock()
		config := f.useTLS()
		return func() *nbdtest.Conn {
			c := f.greet()
			f.option(c, nbdproto.OptStartTLS, nil, nbdproto.RepAck)
			c = &nbdtest.Conn{Conn: tls.Client(c.Conn, config)}
			_, err := c.Go("disk")
			f.must(err)
			return c
		}
	}
	return func() *nbdtest.Conn { return f.dial(false) }
}

func (f fixture) takeSharedMemory() {
	f.must(f.server.budget.Acquire(f.Context(), maxServerBytes))
	f.Cleanup(func() { f.server.budget.Release(maxServerBytes) })
}

// filler is writes of that many MiB that do not touch x.
func filler(mebibytes int) []byte {
	return bytes.Repeat(req{Command: nbdproto.CmdWrite, Data: bytes.Repeat([]byte("f"), 1<<20)}.Encode(), mebibytes)
}

// The old connection's requests arrive after the new one's write, as they do from a proxy
// that held them, or when a partition heals.
func TestLateChangesOfAnEndedConnectionDoNotLand(t *testing.T) {
	large := req{Command: nbdproto.CmdWrite, Offset: x - 2<<20, Data: make([]byte, 5<<20)}
	closes := func(c *nbdtest.Conn) error { return c.Close() }
	for _, test := range []struct {
		name, network string
		change        req
		tailMebibytes int
		shortage      bool
		end           func(*nbdtest.Conn) error
	}{
		{name: "close", change: oldWrite, end: closes},
		{name: "unix", network: "unix", change: oldWrite, tailMebibytes: 8, end: closes},
		{name: "tls", network: "tls", change: oldWrite, tailMebibytes: 8, end: closes},
		{name: "trim", change: req{Command: nbdproto.CmdTrim, Length: testBytes}, end: closes},
		{name: "zero", change: req{Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.FlagNoHole, Offset: x + 2, Length: 1}, end: closes},
		{name: "long tail", change: large, tailMebibytes: 40, end: closes},
		{name: "in pieces", change: large, tailMebibytes: 2, shortage: true, end: closes},
		{name: "half-close", change: oldWrite, end: func(c *nbdtest.Conn) error { return c.Conn.(*net.TCPConn).CloseWrite() }},
		{name: "reset", change: oldWrite, end: func(c *nbdtest.Conn) error {
			return errors.Join(c.Conn.(*net.TCPConn).SetLinger(0), c.Close())
		}},
		{name: "disconnect request", change: oldWrite, end: func(c *nbdtest.Conn) error {
			_, err := c.Write(disconnect.Encode())
			return err
		}},
		{name: "pause within a request", change: oldWrite, end: func(c *nbdtest.Conn) error {
			_, err := c.Write(filler(1)[:100])
			time.Sleep(replacedQuietTime + quietTime)
			return errors.Join(err, c.Close())
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			f := start(t, time.Minute)
			if test.shortage {
				f.takeSharedMemory()
			}
			dial := f.dialer(test.network)
			old := dial()
			f.do(old, oldWrite)
			c := dial()
			f.do(c, newWrite)
			f.send(old, append(test.change.Encode(), filler(test.tailMebibytes)...))
			f.must(test.end(old))
			f.awaitConnections(1)
			f.expect(c, "new")
		})
	}
}

func TestTheNewerConnectionNeedNotStay(t *testing.T) {
	f := start(t, time.Minute)
	old, newer := f.dial(false), f.dial(false)
	f.do(newer, newWrite)
	f.must(newer.Close())
	f.awaitConnections(1)
	f.send(old, append(oldWrite.Encode(), disconnect.Encode()...))
	f.closed(old)
	f.expect(f.dial(false), "new")
}

func TestDisconnectFinishesWhatHasNoConflict(t *testing.T) {
	f := start(t, time.Minute)
	old, c := f.dial(false), f.dial(false)
	f.do(c, req{Command: nbdproto.CmdWrite, Offset: x + 3, Data: []byte("next to it")})
	f.send(old, append(oldWrite.Encode(), disconnect.Encode()...))
	f.closed(old)
	f.expect(c, "old")
}

// A living client's conflicting write lands, and so does all that was read ahead of it.
func TestALivingEarlierConnectionGoesOn(t *testing.T) {
	for _, test := range []struct {
		network   string
		mebibytes int
		shortage  bool
	}{{"tcp", 36, false}, {"tls", 3, false}, {"unix", 3, true}} {
		t.Run(test.network, func(t *testing.T) {
			t.Parallel()
			f := start(t, time.Minute)
			if test.shortage {
				f.takeSharedMemory()
			}
			dial := f.dialer(test.network)
			earlier, c := dial(), dial()
			f.do(c, newWrite)
			want := make([]byte, test.mebibytes<<20)
			_, _ = rand.NewChaCha8([32]byte{}).Read(want) // it cannot fail
			requests, count := []byte{}, 0
			for off := 0; off < len(want); off, count = off+3<<20, count+1 {
				requests = append(requests, req{Command: nbdproto.CmdWrite, Offset: uint64(off), Data: want[off:][:3<<20]}.Encode()...)
			}
			f.do(c, req{Command: nbdproto.CmdWrite, Data: []byte("conflicts")})
			f.send(earlier, requests)
			f.succeed(earlier, count)
			for off := 0; off < len(want); off += 3 << 20 {
				if !bytes.Equal(f.do(c, req{Command: nbdproto.CmdRead, Offset: uint64(off), Length: 3 << 20}), want[off:][:3<<20]) {
					t.Fatalf("wrong data at %d", off)
				}
			}
		})
	}
}

// succeed reads n simple replies without data, in any order.
func (f fixture) succeed(c *nbdtest.Conn, n int) {
	f.Helper()
	replies := make([]byte, 16*n)
	_, err := io.ReadFull(c, replies)
	f.must(err)
	for reply := range slices.Chunk(replies, 16) {
		if be.Uint64(reply) != nbdproto.MagicSimpleReply<<32 {
			f.Fatalf("the reply %x", reply)
		}
	}
}

func TestConnectionsOfOneClientTakeTurnsAndProveThemselvesOnce(t *testing.T) {
	f := start(t, time.Minute)
	conns := []*nbdtest.Conn{f.dial(false), f.dial(true), f.dial(false)}
	var warm time.Duration
	for i := range 300 {
		if i == 2*len(conns) {
			warm = now()
		}
		data := fmt.Sprintf("%03d", i)
		f.do(conns[i%3], req{Command: nbdproto.CmdWrite, Offset: x, Data: []byte(data)})
		f.expect(conns[(i+1)%3], data)
	}
	f.server.mu.Lock()
	defer f.server.mu.Unlock()
	for c := range f.server.conns {
		c.order.mu.Lock()
		if c.orderState.proved > warm {
			t.Errorf("connection %d went on having to prove itself", c.orderState.number)
		}
		c.order.mu.Unlock()
	}
}

func TestABacklogThatCannotBeKeptEndsTheConnection(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	f := start(t, time.Minute)
	f.takeSharedMemory()
	earlier, c := f.dial(false), f.dial(false)
	f.do(c, newWrite)
	go func() { _, _ = earlier.Write(append(oldWrite.Encode(), filler(2)...)) }() // until it is closed
	f.closed(earlier)
	f.expect(c, "new")
}

func TestBacklogsShareABoundedNumberOfFiles(t *testing.T) {
	f := start(t, time.Minute, func(s *Server) { s.backlogFiles.TryAcquire(maxBacklogFiles - 1) })
	f.takeSharedMemory()
	for range 2 { // so the last file comes back after use
		earlier, c := f.dial(false), f.dial(false)
		f.do(c, newWrite)
		f.send(earlier, append(oldWrite.Encode(), filler(2)...))
		f.succeed(earlier, 3)
		f.expect(earlier, "old")
	}
	if !f.server.backlogFiles.TryAcquire(1) {
		t.Fatal("the last file is still in use")
	}
	earlier, c := f.dial(false), f.dial(false)
	f.do(c, newWrite)
	go func() { _, _ = earlier.Write(append(oldWrite.Encode(), filler(2)...)) }() // until it is closed
	f.closed(earlier)
	f.expect(c, "new")
}

func TestAChangeWaitsForAnOverlappingOneInTheDevice(t *testing.T) {
	for _, parkedIsEarlier := range []bool{true, false} {
		f := start(t, time.Minute)
		parked, c := f.dial(false), f.dial(false)
		if !parkedIsEarlier {
			parked, c = c, parked
		}
		release := sync.OnceFunc(f.blockWrite(parked, oldWrite))
		defer release()
		f.beforeWrite.Store(nil)
		f.send(c, newWrite.Encode())
		f.do(c, req{Command: nbdproto.CmdWrite, Data: []byte("elsewhere")}) // whose reply comes first
		release()
		_, err := c.Reply(newWrite)
		f.must(err)
		f.succeed(parked, 1)
		f.expect(c, "new")
	}
}

// The client goes on with a connection that it opened before the one that it gives up.
func TestChangesBehindAFullQueueDoNotLandOnAnOlderConnectionsWrite(t *testing.T) {
	f := start(t, time.Minute)
	c, given := f.dial(false), f.dial(false)
	gate := make(chan struct{})
	release := sync.OnceFunc(func() { close(gate) })
	defer release()
	f.slow.Store(true)
	f.beforeRead.Store(new(func() error { <-gate; return nil }))
	f.send(given, slices.Concat(bytes.Repeat(req{Command: nbdproto.CmdRead, Length: 1}.Encode(), maxRequests+1), oldWrite.Encode(), disconnect.Encode()))
	f.awaitConn("the queue to fill", isBlocked)
	f.do(c, newWrite)
	release()
	f.closed(given)
	f.expect(c, "new")
}

func TestAnEndedConnectionThatHoldsUpANewOneIsCutOff(t *testing.T) {
	f := start(t, time.Minute, func(s *Server) { s.staleTimeout = 10 * time.Millisecond })
	old := f.dial(false)
	release := sync.OnceFunc(f.blockWrite(old, oldWrite))
	defer release()
	f.beforeWrite.Store(nil)
	f.send(old, disconnect.Encode())
	f.awaitConn("the disconnect request", func(c *conn) bool { return c.leaving.Load() })
	c := f.dial(false)
	f.closed(old)
	f.send(c, newWrite.Encode())
	f.do(c, req{Command: nbdproto.CmdFlush})
	release()
	_, err := c.Reply(newWrite)
	f.must(err)
	f.awaitConnections(1)
	f.expect(c, "new")
}

func TestAFullConnectionThatHoldsUpAChangeIsCutOffOnlyIfItHasEnded(t *testing.T) {
	large := req{Command: nbdproto.CmdWrite, Offset: x, Data: bytes.Repeat([]byte("o"), maxPayloadBytes)}
	for _, test := range []struct {
		name  string
		write req
		count int
		ended bool
	}{{"ended", oldWrite, maxRequests + 1, true}, {"alive", oldWrite, maxRequests + 1, false}, {"alive within a write", large, 3, false}} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			f := start(t, time.Minute, func(s *Server) { s.staleTimeout = 10 * time.Millisecond })
			old, gate := f.dial(false), make(chan struct{})
			release := sync.OnceFunc(func() { close(gate) })
			defer release()
			f.slow.Store(true)
			f.beforeWrite.Store(new(func() error { <-gate; return nil }))
			requests := bytes.Repeat(test.write.Encode(), test.count)
			if test.ended {
				requests = append(requests, disconnect.Encode()...)
			}
			go func() { _, _ = old.Write(requests) }() // a failure shows in the replies
			f.awaitConn("the queue to fill", isBlocked)
			c := f.dial(false)
			f.send(c, newWrite.Encode())
			if test.ended {
				f.closed(old)
				release()
				f.succeed(c, 1)
				f.awaitConnections(1)
				f.expect(c, "new")
				return
			}
			f.await("the server to look for the end", func() bool { return f.orderStateOf(old).checkedUpTo > 0 })
			release()
			f.succeed(old, test.count)
			f.succeed(c, 1)
		})
	}
}

func isBlocked(c *conn) bool { return c.blocked.Load() != nil }

func (f fixture) orderStateOf(client net.Conn) (s orderState) {
	f.awaitConn("the connection", func(c *conn) bool {
		if c.client != client.LocalAddr().String() {
			return false
		}
		c.order.mu.Lock()
		defer c.order.mu.Unlock()
		s = c.orderState
		return true
	})
	return s
}

func TestThePauseIsNoLongerThanNeeded(t *testing.T) {
	f := start(t, time.Minute)
	first, second := f.dial(false), f.dial(false)
	expect := func(c net.Conn, when string, want time.Duration) {
		t.Helper()
		if got := f.orderStateOf(c).pause; got != want {
			t.Errorf("%s the pause is %v, want %v", when, got, want)
		}
	}
	f.do(first, oldWrite)
	f.expect(f.dial(false), "old")
	f.do(second, newWrite)
	expect(first, "after a visitor that only read", quietTime)

	gate := make(chan struct{})
	f.slow.Store(true)
	f.beforeRead.Store(new(func() error { <-gate; return nil }))
	f.send(second, bytes.Repeat(req{Command: nbdproto.CmdRead, Length: 1}.Encode(), maxRequests+1))
	f.awaitConn("the queue to fill", isBlocked)
	f.do(first, oldWrite)
	expect(second, "with a full queue", briefQuietTime)
	close(gate)

	f.do(f.dial(false), newWrite)
	expect(first, "after a later connection's write", replacedQuietTime)
}

func TestAProofDoesNotCoverAConnectionThatJoinsMeanwhile(t *testing.T) {
	f := start(t, time.Minute)
	old := f.dial(false)
	f.do(f.dial(false), req{Command: nbdproto.CmdWrite, Data: []byte("conflicts")})
	// The proof waits for the last byte.
	requests := append(req{Command: nbdproto.CmdWrite, Data: []byte("a")}.Encode(), oldWrite.Encode()...)
	f.send(old, requests[:len(requests)-1])
	f.awaitStall(0)
	c := f.dial(false)
	f.do(c, newWrite)
	f.send(old, requests[len(requests)-1:])
	f.succeed(old, 1)
	f.send(old, disconnect.Encode())
	f.closed(old)
	f.expect(c, "new")
}

func TestALivingClientNeedsNoTemporaryFileWhileThereIsMemory(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	f := start(t, time.Minute)
	earlier, c := f.dial(false), f.dial(false)
	f.do(c, newWrite)
	f.send(earlier, append(oldWrite.Encode(), filler(36)...))
	f.succeed(earlier, 37)
	f.expect(c, "old")
}

func TestWithoutProxiesNothingIsReadAhead(t *testing.T) {
	f := start(t, time.Minute, func(s *Server) { s.noProxies = true })
	dial := f.dialer("unix")
	earlier, c := dial(), dial()
	f.do(c, newWrite)
	f.send(earlier, append(oldWrite.Encode(), oldWrite.Encode()[:1]...)) // a proof would wait for the rest
	f.succeed(earlier, 1)
	f.expect(c, "old")
}

func TestSpansHoldAllThatWasAdded(t *testing.T) {
	const seed, size = 1, 1 << 16
	r := rand.New(rand.NewPCG(seed, 0))
	random := func() span {
		start := r.Int64N(size - 8)
		return span{start, start + 1 + r.Int64N(8)}
	}
	var set spans
	model := make([]bool, size)
	for i := range 4 * maxSpans {
		added, asked := random(), random()
		set.add(added)
		for at := added.start; at < added.end; at++ {
			model[at] = true
		}
		got, want := set.overlaps(asked), slices.Contains(model[asked.start:asked.end], true)
		if (got != want && (want || i < maxSpans)) || !set.overlaps(added) || len(set) > maxSpans {
			t.Fatalf("seed %d, step %d: %v overlaps the %d spans: %t", seed, i, asked, len(set), got)
		}
	}
}
