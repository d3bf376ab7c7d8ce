package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

const testBytes = 40 << 20

// memory is the one export, "disk". A byte is allocated if it is not zero.
type memory struct {
	slow          atomic.Bool                  // every request has to wait
	beforeWrite   atomic.Pointer[func() error] // called by WriteAt
	beforeRead    atomic.Pointer[func() error]
	done          chan struct{}
	beforeCommit  atomic.Pointer[func()]
	commits, open atomic.Int64

	mu   sync.Mutex // guards data
	data []byte
}

func (*memory) List(Client) ([]string, error) { return []string{"disk"}, nil }
func (m *memory) Done() <-chan struct{}       { return m.done }
func (*memory) ReadOnly() bool                { return false }
func (*memory) Size() int64                   { return testBytes }
func (*memory) Prefetch(int64, int64) error   { return nil }
func (m *memory) Close() error                { m.open.Add(-1); return nil }

func (m *memory) Open(name string, _ Client) (Device, error) {
	if name != "disk" {
		return nil, fmt.Errorf("no such volume %q", name)
	}
	m.open.Add(1)
	return m, nil
}

func (m *memory) copy(to, from []byte) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return copy(to, from)
}

func (m *memory) ReadAt(p []byte, off int64) (int, error) {
	if hook := m.beforeRead.Load(); hook != nil {
		if err := (*hook)(); err != nil {
			return 0, err
		}
	}
	return m.copy(p, m.data[off:]), nil
}

func (m *memory) TryReadAt(p []byte, off int64) bool {
	return !m.slow.Load() && m.copy(p, m.data[off:]) > 0
}
func (m *memory) TryWriteAt(p []byte, off int64) bool {
	return !m.slow.Load() && m.copy(m.data[off:], p) > 0
}

func (m *memory) WriteAt(p []byte, off int64) (int, error) {
	if hook := m.beforeWrite.Load(); hook != nil {
		if err := (*hook)(); err != nil {
			return 0, err
		}
	}
	return m.copy(m.data[off:], p), nil
}

func (m *memory) Trim(off, length int64) error {
	m.copy(m.data[off:], make([]byte, length))
	return nil
}

func (m *memory) Extent(off, _ int64) (int64, bool, error) {
	p := []byte{0}
	m.copy(p, m.data[off:])
	return 1, p[0] != 0, nil
}

func (*memory) SnapshotNames() []string { return []string{"a", "b"} }

// ChangesSince takes each snapshot for empty.
func (m *memory) ChangesSince(string) (Extents, error) { return m, nil }

type fixture struct {
	*testing.T
	*memory
	server  *Server
	address string
}

// start runs a server, and checks at the end that it leaks no device and no budget.
func start(t *testing.T, stallTimeout time.Duration, adjust ...func(*Server)) fixture {
	m := &memory{data: make([]byte, testBytes), done: make(chan struct{})}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	f := fixture{t, m, NewServer(m, Options{Logger: slog.New(slog.DiscardHandler)}), ""}
	f.must(err)
	f.server.stallTimeout, f.address = stallTimeout, l.Addr().String()
	for _, change := range adjust {
		change(f.server)
	}
	served := make(chan error)
	go func() { served <- f.server.Serve(l) }()
	t.Cleanup(func() {
		f.must(errors.Join(f.server.Shutdown(context.Background()), <-served))
		if m.open.Load() != 0 || !f.server.budget.TryAcquire(maxServerBytes) {
			t.Errorf("%d devices are open, or payload budget was lost", m.open.Load())
		}
	})
	return f
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) greet() *nbdtest.Conn {
	c, err := nbdtest.Greet("tcp", f.address)
	f.must(err)
	f.Cleanup(func() { _ = c.Close() })
	return c
}

func (f fixture) option(c *nbdtest.Conn, option uint32, data []byte, want uint32) string {
	f.Helper()
	final, replies, err := c.Option(option, data)
	if err != nil || final != want {
		f.Fatalf("option %d: reply %#x %q and %v, want %#x", option, final, replies, err, want)
	}
	return string(replies)
}

func query(export string, queries ...string) []byte {
	p := be.AppendUint32(nbdtest.String(export), uint32(len(queries)))
	for _, q := range queries {
		p = append(p, nbdtest.String(q)...)
	}
	return p
}

func (f fixture) dial(structured bool) *nbdtest.Conn {
	c := f.greet()
	if structured {
		f.option(c, nbdproto.OptStructuredReply, nil, nbdproto.RepAck)
		f.option(c, nbdproto.OptSetMetaContext, query("disk", allocationContext), nbdproto.RepAck)
	}
	_, err := c.Go("disk")
	f.must(err)
	return c
}

func (f fixture) do(c *nbdtest.Conn, r nbdtest.Request) []byte {
	f.Helper()
	data, err := c.Do(r)
	f.must(err)
	return data
}

func (f fixture) send(c net.Conn, p []byte) {
	f.Helper()
	_, err := c.Write(p)
	f.must(err)
}

// closed waits for the server to close c.
func (f fixture) closed(c net.Conn) {
	f.Helper()
	if _, err := io.Copy(io.Discard, c); !errors.Is(err, syscall.ECONNRESET) {
		f.must(err)
	}
}

func (m *memory) Commit() error {
	if hook := m.beforeCommit.Load(); hook != nil {
		(*hook)()
	}
	m.commits.Add(1)
	return nil
}
