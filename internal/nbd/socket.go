package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// spinTime is how long a busy connection keeps trying to read before it sleeps.
// Being woken costs more than a cached request does, and makes the kernel run the
// server and a local client on one processor, in turns.
const spinTime = 50 * time.Microsecond

// spinners counts the connections that are doing so: at most half the processors do.
var (
	spinners    atomic.Int32
	maxSpinners = int32(runtime.GOMAXPROCS(0) / 2)
)

// socket is a connection that Go's network poller does not watch. The poller
// wakes an idle thread for every request and every reply that the client takes,
// even while the connection's goroutine is running, and on a small machine
// that takes time from the client. The price is a thread for each waiting connection.
//
// One goroutine may read while another writes, and any may call shutdown.
type socket struct {
	fd           int
	local        bool          // a Unix socket
	busy         bool          // the last wait for input was short
	readDeadline time.Duration // on the clock of now; 0 for none

	mu     sync.Mutex // keeps shutdown from a descriptor that has been reused
	closed bool
}

// newSocket takes over c, and closes it.
func newSocket(c net.Conn) (*socket, error) {
	defer func() { _ = c.Close() }()
	withDescriptor, ok := c.(syscall.Conn)
	if !ok {
		return nil, fmt.Errorf("%T is not a socket", c)
	}
	raw, err := withDescriptor.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{}
	controlErr := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	return s, errors.Join(controlErr, err)
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := unix.Read(s.fd, p)
	if again(err) {
		start := now()
		if s.busy {
			for may := spinners.Add(1) <= maxSpinners; may && again(err) && now()-start < spinTime; {
				n, err = unix.Read(s.fd, p)
			}
			spinners.Add(-1)
		}
		for again(err) {
			if err = s.wait(unix.POLLIN, s.readDeadline); err == nil {
				n, err = unix.Read(s.fd, p)
			}
		}
		s.busy = now()-start < 2*spinTime
	}
	if n == 0 && err == nil {
		err = io.EOF
	}
	return max(n, 0), err
}

// write sends all of p, or fails within timeout.
func (s *socket) write(p []byte, timeout time.Duration) error {
	for deadline := now() + timeout; len(p) > 0; {
		n, err := unix.Write(s.fd, p)
		if again(err) {
			err = s.wait(unix.POLLOUT, deadline)
		}
		if err != nil {
			return err
		}
		p = p[max(n, 0):]
	}
	return nil
}

func again(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

// wait sleeps until the socket may be ready.
func (s *socket) wait(events int16, deadline time.Duration) error {
	milliseconds := -1
	if deadline != 0 {
		if milliseconds = int((deadline - now()).Milliseconds()); milliseconds <= 0 {
			return os.ErrDeadlineExceeded
		}
	}
	if _, err := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: events}}, milliseconds); !again(err) {
		return err
	}
	return nil
}

// hungUp reports whether the peer has closed, though input may be unread.
func (s *socket) hungUp() bool {
	for {
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: pollHangUp}}, 0); !again(err) {
			return n > 0
		}
	}
}

// shutdown ends the connection, and wakes whoever waits on it.
func (s *socket) shutdown() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		_ = unix.Shutdown(s.fd, unix.SHUT_RDWR) // the peer may have been first
	}
}

// close frees the descriptor. Only shutdown may be called afterwards.
func (s *socket) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	_ = unix.Close(s.fd) // there is nothing to flush
}
