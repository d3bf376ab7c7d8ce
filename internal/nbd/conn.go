package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// socketBufferBytes lets a Unix socket hold a few large requests. TCP tunes itself.
const socketBufferBytes = 4 << 20

var errDeviceEnded = errors.New("the volume was restored, shrunk, moved or taken over, or access to it was revoked")

// conn is one client's connection.
type conn struct {
	server   *Server
	socket   *socket
	client   string
	alive    context.Context // its cause is why the connection ended
	kill     context.CancelCauseFunc
	done     chan struct{} // closed once no request of it can run any more
	counters counters

	// Set by the handshake.
	export     string
	device     Device
	structured bool
	positions  bool // replies to flushes carry one
	selection  selection
	contexts   []metaContext
	in         io.Reader // the socket, or secure
	secure     *tls.Conn // nil without TLS
	user       string

	// Used only by the goroutine that reads requests.
	input   []byte        // read from the socket
	next    int           // where the unread part of input starts
	arrived time.Duration // when input was last filled
	single  int           // how many requests in a row arrived with none behind them
	ended   chan error    // why there are no more
	tiny    bool          // the last request was a cached read of at most tinyBytes
	output  []byte        // replies not yet sent

	workers     sync.WaitGroup
	working     atomic.Int32        // of them
	requests    *semaphore.Weighted // running on workers
	ownBytes    *semaphore.Weighted
	sharedBytes *semaphore.Weighted

	sendMu sync.Mutex // keeps replies whole on the socket
}

func newConn(s *Server, accepted net.Conn) (_ *conn, err error) {
	c := &conn{
		server: s, client: accepted.RemoteAddr().String(), done: make(chan struct{}),
		requests: semaphore.NewWeighted(maxRequests),
		ownBytes: semaphore.NewWeighted(ownBytes), sharedBytes: semaphore.NewWeighted(maxConnectionBytes),
	}
	unix, local := accepted.(*net.UnixConn)
	if local {
		_ = unix.SetWriteBuffer(socketBufferBytes) // a smaller one is only slower
	}
	if c.socket, err = newSocket(accepted); err != nil {
		return nil, err
	}
	if c.socket.local = local; local {
		c.client = localPeer(c.socket.fd)
	}
	c.in = c.socket
	c.alive, c.kill = context.WithCancelCause(context.Background())
	return c, nil
}

func (c *conn) serve() {
	err := c.negotiate()
	var follower sync.WaitGroup
	if err == nil {
		c.server.logger.Info("NBD client attached", "client", c.client, "volume", c.export)
		follower.Go(c.followDevice)
		if err = c.transmit(); err != nil {
			c.fail(err)
		}
		c.workers.Wait()
	}
	// The device closes first, so that a client that sees the socket close finds
	// the export free.
	c.kill(err)
	if follower.Wait(); c.secure != nil {
		_ = c.secure.CloseWrite() // it fails at once if the connection has
	}
	c.socket.shutdown()
	if err = context.Cause(c.alive); !errors.Is(err, context.Canceled) && !errors.Is(err, io.EOF) {
		c.server.logger.Warn("NBD connection closed", "client", c.client, "reason", err)
	} else if c.device != nil {
		c.server.logger.Info("NBD client detached", "client", c.client, "volume", c.export)
	}
}

// followDevice ends the connection with the device, and the device with the connection.
func (c *conn) followDevice() {
	defer func() { _ = c.device.Close() }() // the connection is over whatever it says
	select {
	case <-c.device.Done():
		c.fail(errDeviceEnded)
	case <-c.alive.Done():
	}
}

// hangUpIfOver comes before an error reply. A request that failed because its device or
// connection has ended must get none: the client can repeat it on a new connection.
func (c *conn) hangUpIfOver() {
	select {
	case <-c.device.Done():
		c.fail(errDeviceEnded)
	case <-c.alive.Done():
		c.socket.shutdown()
	default:
	}
}

// fail ends the connection. Requests that have not started never will.
func (c *conn) fail(cause error) {
	c.kill(cause)
	c.socket.shutdown()
}

// send writes whole replies to the socket, or ends the connection.
func (c *conn) send(p []byte) {
	c.sendMu.Lock()
	defer c.sendMu.Unlock()
	c.sendLocked(p)
}

func (c *conn) sendLocked(p []byte) {
	var err error
	if c.secure != nil {
		_, err = c.secure.Write(p)
	} else {
		err = c.socket.write(p, c.server.stallTimeout)
	}
	if err != nil {
		c.fail(err)
	}
}
