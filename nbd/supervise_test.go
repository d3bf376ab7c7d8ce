package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
)

const eShutdown = syscall.Errno(nbdproto.ErrnoShutdown)

func shortTimeouts(s *Server) {
	s.checkInterval, s.memoryHoldTimeout = 5*time.Millisecond, 50*time.Millisecond
}

func (f fixture) awaitStall(d time.Duration) {
	f.Helper()
	f.awaitConn("a stall", func(c *conn) bool { return c.socket.stall() > d })
}

func TestPausedClientsGoOn(t *testing.T) {
	const timeout = 500 * time.Millisecond
	for _, network := range []string{"tcp", "unix", "tls"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			f := start(t, timeout, shortTimeouts)
			dial := f.dialer(network)
			deaf, mute := dial(), dial()
			read, write := req{Command: nbdproto.CmdRead, Length: maxPayloadBytes}, req{Command: nbdproto.CmdWrite, Offset: x, Data: bytes.Repeat([]byte("a"), 2<<20)}
			f.send(deaf, read.Encode())
			f.send(mute, write.Encode()[:1<<20])
			f.awaitStall(2 * timeout)
			f.send(mute, write.Encode()[1<<20:])
			f.succeed(mute, 1)
			_, err := deaf.Reply(read)
			f.must(err)
			f.expect(deaf, "aaa")
		})
	}
}

func TestStalledClientsGiveUpMemoryThatOthersNeed(t *testing.T) {
	f := start(t, time.Minute, shortTimeouts)
	idle, deaf, mute := f.dial(false), f.dial(false), f.dial(false)
	f.send(deaf, req{Command: nbdproto.CmdRead, Length: maxPayloadBytes}.Encode())
	f.send(mute, req{Command: nbdproto.CmdWrite, Length: maxPayloadBytes}.Encode())
	for _, c := range []net.Conn{deaf, mute} {
		f.awaitConn("memory to be held", func(s *conn) bool { return s.client == c.LocalAddr().String() && s.sharedHeld.Load() > 0 })
	}
	const rest = maxServerBytes - 2*maxPayloadBytes
	f.must(f.server.budget.Acquire(t.Context(), rest))
	defer f.server.budget.Release(rest)
	f.await("both to be cut off", func() bool {
		f.server.lastShortage.Store(int64(now())) // for the second, after the first has made room
		f.do(idle, req{Command: nbdproto.CmdRead, Length: 2 << 20})
		return f.server.Stats().Connections == 1
	})
}

func TestAResetIsSeenBehindAFullQueue(t *testing.T) {
	f := start(t, time.Minute, shortTimeouts)
	c, gate := f.dial(false), make(chan struct{})
	defer close(gate)
	f.slow.Store(true)
	f.beforeRead.Store(new(func() error { <-gate; return nil }))
	f.send(c, bytes.Repeat(req{Command: nbdproto.CmdRead, Length: 1}.Encode(), maxRequests+1))
	f.awaitConn("the queue to fill", isBlocked)
	f.must(errors.Join(c.Conn.(*net.TCPConn).SetLinger(0), c.Close()))
	f.await("the device to be closed", func() bool { return f.open.Load() == 0 })
}

func TestAStoppingServerAnswersEveryRequest(t *testing.T) {
	f := start(t, time.Minute)
	c := f.dial(false)
	release := sync.OnceFunc(f.blockWrite(c, oldWrite))
	defer release()
	stopped := make(chan error)
	go func() { stopped <- f.server.Shutdown(context.Background()) }()
	f.await("the device to be closed", func() bool { return f.open.Load() == 0 })
	for _, r := range []req{{Command: nbdproto.CmdRead, Length: 1}, {Command: nbdproto.CmdWrite, Data: make([]byte, 1<<20)}, {Command: nbdproto.CmdFlush}} {
		if _, err := c.Do(r); !errors.Is(err, eShutdown) {
			t.Errorf("command %d gave %v", r.Command, err)
		}
	}
	release()
	f.succeed(c, 1)
	f.closed(c)
	f.must(<-stopped)
}

func TestRequestOnAnEndedDeviceIsNoFaultOfTheDisk(t *testing.T) {
	for _, structured := range []bool{false, true} {
		f := start(t, time.Minute)
		c := f.dial(structured)
		f.slow.Store(true)
		f.beforeWrite.Store(new(func() error { close(f.done); return io.ErrClosedPipe }))
		_, err := c.Do(oldWrite)
		if errno, answered := errors.AsType[syscall.Errno](err); err == nil || answered == structured || (answered && errno != eShutdown) {
			t.Errorf("with structured replies %t, the write gave %v", structured, err)
		}
	}
}

// The device closes with its connection, which must not pass for the cause.
func TestAnEndedConnectionKeepsItsCause(t *testing.T) {
	device := &memory{done: make(chan struct{})}
	close(device.done)
	c := &conn{device: resolve(device), socket: &socket{closed: true}}
	c.alive, c.kill = context.WithCancelCause(t.Context())
	c.kill(errVanished)
	for range 64 {
		if err := c.explain(io.ErrClosedPipe); !errors.Is(err, io.ErrClosedPipe) || c.retired.Load() != nil {
			t.Fatalf("the end is explained as %v", err)
		}
	}
}
