// Package nbd serves block devices over the Network Block Device protocol.
//
// A request that its device can do at once is served on the connection's own
// goroutine, with no allocation, and replies are sent in batches. Only a request
// that has to wait gets a goroutine. Whatever a client sends, the most it can
// cost others is the memory that the limits below allow it.
package nbd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

const (
	maxConnections = 2048
	// defaultStallTimeout bounds a handshake.
	defaultStallTimeout = 30 * time.Second
	// defaultPatience is how long a connection that may have ended can hold up a newer one.
	defaultPatience = defaultStallTimeout / 2
	// defaultHoardTimeout is how long a stalled client keeps shared memory that others need.
	defaultHoardTimeout = 10 * time.Minute
	acceptPause         = 100 * time.Millisecond
)

// Device is an export that one connection has open. It is safe for concurrent
// use, and all devices of one export share their content and their commits. If it has a
// method Epoch() string, clients get that as the description "varve-epoch=EPOCH".
type Device interface {
	io.ReaderAt
	io.WriterAt
	// Close may come while requests run, and cuts short those that wait their turn.
	io.Closer
	Size() int64
	ReadOnly() bool
	// Done is closed if the device stops working, which ends its connection.
	Done() <-chan struct{}
	// TryReadAt and TryWriteAt report whether they could finish without waiting.
	TryReadAt(p []byte, off int64) bool
	TryWriteAt(p []byte, off int64) bool
	// Trim quickly makes a range read as zeros.
	Trim(off, length int64) error
	// Commit makes all completed changes durable.
	Commit() error
	Prefetch(off, length int64) error
	// Extents are set where they are allocated. The rest is zero.
	Extents
	// ChangesSince takes one of SnapshotNames. Its extents are set where they have changed.
	SnapshotNames() []string
	ChangesSince(snapshot string) (Extents, error)
}

// Extents tell something of each byte of a device.
type Extents interface {
	// Extent describes the first n bytes of a range.
	Extent(off, length int64) (n int64, set bool, err error)
}

// Exports is what a server serves. The user is the name in the client's certificate,
// and is empty if none was asked for. Errors are shown to the client.
type Exports interface {
	List(user string) ([]string, error)
	Open(name, client, user string) (Device, error)
}

// Server serves exports on any number of listeners.
type Server struct {
	exports       Exports
	logger        *slog.Logger
	tls           *tls.Config // nil without TLS
	stallTimeout  time.Duration
	patience      time.Duration
	hoardTimeout  time.Duration
	noProxies     bool
	checkInterval time.Duration       // how often each client is looked at
	budget        *semaphore.Weighted // payload bytes in flight
	backlogFiles  *semaphore.Weighted // temporary files in use
	lastCrowded   atomic.Int64        // when budget last fell short
	stopping      context.Context
	stop          context.CancelFunc
	running       sync.WaitGroup

	mu     sync.Mutex        // guards the rest
	conns  map[*conn]string  // the export of each; "" during the handshake
	orders map[string]*order // of the exports that have writers
	ended  Stats             // of connections that are gone
}

// NewServer returns a server that serves nothing until Serve is called.
func NewServer(exports Exports, logger *slog.Logger) *Server {
	s := &Server{
		exports: exports, logger: cmp.Or(logger, slog.Default()), stallTimeout: defaultStallTimeout,
		budget: semaphore.NewWeighted(maxServerBytes), backlogFiles: semaphore.NewWeighted(maxBacklogFiles),
		conns: map[*conn]string{}, orders: map[string]*order{},
		patience: defaultPatience, hoardTimeout: defaultHoardTimeout, checkInterval: tcpwatch.Interval,
	}
	s.lastCrowded.Store(int64(-defaultHoardTimeout))
	s.stopping, s.stop = context.WithCancel(context.Background())
	return s
}

// LimitPayloads lowers the memory that connections share for requests in flight. It is to be
// called before Serve.
func (s *Server) LimitPayloads(sizeBytes int64) {
	s.budget = semaphore.NewWeighted(min(sizeBytes, maxServerBytes))
}

// AssumeNoProxies tells the server that whoever connects to a Unix socket is the client itself.
// The end of such a connection shows at once, so it is never paused to prove that it is alive.
// It is to be called before Serve.
func (s *Server) AssumeNoProxies() { s.noProxies = true }

// Serve accepts connections until Shutdown, which closes l.
func (s *Server) Serve(l net.Listener) error {
	defer context.AfterFunc(s.stopping, func() { _ = l.Close() })()
	for {
		accepted, err := l.Accept()
		if err == nil {
			err = s.admit(accepted)
		}
		switch {
		case err == nil:
		case s.stopping.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // out of descriptors or connections
			s.logger.Warn("cannot accept an NBD connection", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func (s *Server) admit(accepted net.Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil || len(s.conns) >= maxConnections {
		return errors.Join(fmt.Errorf("the server is stopping, or has %d connections", maxConnections), accepted.Close())
	}
	c, err := newConn(s, accepted)
	if err != nil {
		return err
	}
	s.conns[c] = ""
	s.running.Go(func() {
		c.serve()
		s.mu.Lock()
		defer s.mu.Unlock()
		c.counters.addTo(&s.ended)
		if c.order != nil && c.order.leave(c) {
			delete(s.orders, s.conns[c])
		}
		delete(s.conns, c)
		c.socket.close()
		close(c.done)
	})
	return nil
}

// join makes c one of an export's connections. First it waits for those whose client is known
// to have left, so that c starts with their last writes in place. One that takes too long is
// cut off, and the order keeps c behind what it has in the device.
func (s *Server) join(c *conn, export string, writable bool) {
	var gone []*conn
	s.mu.Lock()
	for other, name := range s.conns {
		if name == export && (other.alive.Err() != nil || other.leaving.Load() || other.socket.hungUp()) {
			gone = append(gone, other)
		}
	}
	s.mu.Unlock()
	patience, cancel := context.WithTimeout(s.stopping, s.patience)
	defer cancel()
	for _, other := range gone {
		select {
		case <-other.done:
		case <-patience.Done():
			other.fail(errInTheWay)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conns[c] = export; writable {
		if s.orders[export] == nil {
			s.orders[export] = &order{}
		}
		c.order = s.orders[export]
		c.order.join(c)
	}
}

// Shutdown closes the listeners and connections, and waits for running requests.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stop()
	for c, export := range s.conns {
		if export == "" { // the others retire by themselves
			c.fail(context.Canceled)
		}
	}
	s.mu.Unlock()
	done := make(chan struct{})
	go func() {
		s.running.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("NBD requests are still running: %w", ctx.Err())
	}
}
