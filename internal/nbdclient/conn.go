package nbdclient

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"

	"github.com/varve-storage/varve/internal/nbdproto"
)

// errnos are the protocol's error numbers, which need not be this system's. Any other means EINVAL.
var errnos = map[uint32]syscall.Errno{
	1: syscall.EPERM, 5: syscall.EIO, 12: syscall.ENOMEM, 28: syscall.ENOSPC, 75: syscall.EOVERFLOW, 95: syscall.ENOTSUP,
}

// Command says what a request does.
type Command uint16

// The commands.
const (
	Read       Command = nbdproto.CmdRead
	Write      Command = nbdproto.CmdWrite
	disconnect Command = nbdproto.CmdDisconnect
	Flush      Command = nbdproto.CmdFlush
	// Zero makes a range read as zeros, and lets the server free it.
	Zero Command = nbdproto.CmdWriteZeroes
)

// ErrBroken means that the connection has ended. A request may or may not have taken effect.
var ErrBroken = errors.New("the NBD connection has ended")

// Request is a command on a range. Data, for Read and Write, has the range's length.
type Request struct {
	Command Command
	Offset  int64
	Length  uint32
	Data    []byte
}

// Conn is a connection in the transmission phase.
type Conn struct {
	Export

	flags  uint16
	socket net.Conn
	stream net.Conn      // the socket, or TLS over it
	done   chan struct{} // closed once no reply can be written to a caller's buffer
	cause  error         // set before done is closed

	sendMu sync.Mutex // keeps requests whole on the socket

	mu      sync.Mutex // guards the rest
	cookie  uint64
	waiting map[uint64]call
}

type call struct {
	into  []byte
	errno chan uint32
}

func newConn(socket net.Conn, h *handshake) *Conn {
	c := &Conn{Export: h.export, flags: h.flags, socket: socket, stream: h.conn, done: make(chan struct{}), waiting: map[uint64]call{}}
	go func() {
		c.cause = c.receive()
		_ = socket.Close() // it is broken already
		close(c.done)
	}()
	return c
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Close ends the connection, and the requests that wait on it.
func (c *Conn) Close() {
	c.disconnect()
	<-c.done
}

// disconnect tells the server, if it still listens, and closes the socket.
func (c *Conn) disconnect() {
	closeSocket := closeWithinTimeout(c.socket)
	c.sendMu.Lock()
	defer c.sendMu.Unlock()
	defer closeSocket() // under the lock, as no request may follow
	if _, err := c.stream.Write(Request{Command: disconnect}.header(0)); err == nil {
		_ = c.stream.Close() // which shuts TLS down
	}
}

func (r Request) header(cookie uint64) []byte {
	p := be.AppendUint32(be.AppendUint32(make([]byte, 0, nbdproto.RequestBytes), nbdproto.MagicRequest), uint32(r.Command))
	return be.AppendUint32(be.AppendUint64(be.AppendUint64(p, cookie), uint64(r.Offset)), r.Length)
}

// Do sends a request and waits for its reply. Its error wraps ErrBroken, or is an errno:
// the server's, or ENOTSUP for a command that it does not offer.
func (c *Conn) Do(r Request) error {
	if r.Command == Flush {
		_, err := c.Flush()
		return err
	}
	return c.exchange(r)
}

// exchange fills r.Data with what follows the reply, unless r is a write.
func (c *Conn) exchange(r Request) error {
	if (r.Command == Flush && c.flags&nbdproto.ExportFlush == 0) || (r.Command == Zero && c.flags&nbdproto.ExportZeroes == 0) {
		return syscall.ENOTSUP
	}
	pending, message := call{errno: make(chan uint32, 1)}, net.Buffers{nil}
	if r.Command == Write {
		message = append(message, r.Data)
	} else {
		pending.into = r.Data
	}
	c.mu.Lock()
	c.cookie++
	cookie := c.cookie
	c.waiting[cookie] = pending
	c.mu.Unlock()

	message[0] = r.header(cookie)
	c.sendMu.Lock()
	if _, err := message.WriteTo(c.stream); err != nil {
		_ = c.socket.Close() // under the lock, or what comes next could pass for the rest of the payload
	}
	c.sendMu.Unlock()
	select {
	case errno := <-pending.errno:
		if errno != 0 {
			return cmp.Or(errnos[errno], syscall.EINVAL)
		}
		return nil
	case <-c.done:
		return fmt.Errorf("%w: %w", ErrBroken, c.cause)
	}
}

func (c *Conn) receive() error {
	in, header := bufio.NewReaderSize(c.stream, 64<<10), make([]byte, 16)
	for {
		if _, err := io.ReadFull(in, header); err != nil {
			return err
		}
		errno, cookie := be.Uint32(header[4:]), be.Uint64(header[8:])
		c.mu.Lock()
		pending, ok := c.waiting[cookie]
		delete(c.waiting, cookie)
		c.mu.Unlock()
		if !ok || be.Uint32(header) != nbdproto.MagicSimpleReply {
			return errors.New("a malformed reply")
		}
		if errno == nbdproto.ErrnoShutdown {
			c.disconnect()
			return errors.New("the server is shutting down")
		}
		if errno == 0 {
			if _, err := io.ReadFull(in, pending.into); err != nil {
				return err
			}
		}
		pending.errno <- errno
	}
}
