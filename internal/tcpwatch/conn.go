package tcpwatch

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// progressBytes is what a peer must take for a deadline to be extended once more, so that
// a trickle cannot hold a connection.
const progressBytes = 16 << 10

// RelayFactor multiplies the time-out of a reply that goes to another server, which passes it
// on. That server watches the client itself, and while that is slow it reads in bursts that
// are far apart.
const RelayFactor = 10

// Listener returns a listener whose connections are as those of Dial.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) { return watch(l.Listener.Accept()) }

// Dial returns a connection that is closed if its peer vanishes, and whose deadlines
// measure progress: one that passes is counted again from when the peer last took data.
// Without that a slow peer would look stalled, as the kernel holds megabytes for it and
// wakes a writer only when a third of them has gone.
func Dial(ctx context.Context, network, address string, timeout time.Duration) (net.Conn, error) {
	return watch((&net.Dialer{Timeout: timeout}).DialContext(ctx, network, address))
}

func watch(c net.Conn, err error) (net.Conn, error) {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c, err
	}
	CloseIfVanished(tcp, Limit)
	return &conn{Conn: tcp, tcp: tcp, read: deadline{set: tcp.SetReadDeadline}, write: deadline{set: tcp.SetWriteDeadline}}, nil
}

type conn struct {
	net.Conn
	tcp         *net.TCPConn
	read, write deadline
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		if n, err := c.tcp.Read(p); n > 0 || !c.extendDeadline(&c.read, err) {
			return n, err
		}
	}
}

func (c *conn) Write(p []byte) (written int, err error) {
	for {
		n, err := c.tcp.Write(p[written:])
		if written += n; !c.extendDeadline(&c.write, err) {
			return written, err
		}
	}
}

func (c *conn) SetReadDeadline(t time.Time) error  { return c.read.reset(t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.write.reset(t) }
func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.read.reset(t), c.write.reset(t))
}

// deadline is the deadline of one direction.
type deadline struct {
	set func(time.Time) error

	mu         sync.Mutex    // guards the rest, and orders the calls of set
	granted    time.Duration // how far ahead it was set
	ackedBytes uint64        // when it was last extended
}

func (d *deadline) reset(t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.granted = max(time.Until(t), 0)
	return d.set(t)
}

// extendDeadline moves a deadline that has passed if the peer has taken data since it was set. It
// reports whether it did, in which case err is to be ignored.
func (c *conn) extendDeadline(d *deadline, err error) bool {
	if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	var s state
	control(c.tcp, func(fd int) { s = stateOf(fd) })
	if s.sinceSent >= d.granted || s.ackedBytes < d.ackedBytes+progressBytes {
		return false
	}
	d.ackedBytes = s.ackedBytes
	return d.set(time.Now().Add(d.granted-s.sinceSent)) == nil
}
