package nbd

import (
	"cmp"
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
// server and a local client alternately on one processor.
const spinTime = 50 * time.Microsecond

// progressTime is how often a waiting writer tries again. The kernel wakes it only when
// much of the socket's buffer is free, which a slow client takes long to bring about.
const progressTime = 10 * time.Second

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
	fd          int
	local       bool          // a Unix socket
	busy        bool          // the last wait for input was short
	readTimeout time.Duration // how long Read waits for a byte; 0 for no limit
	expecting   bool          // the client owes the rest of a request, so a wait for input is a stall

	// When the wait for the client to send, and to take, began. They are 0 if there is none.
	readStall, writeStall atomic.Int64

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
		if s.expecting {
			s.readStall.Store(int64(start))
			defer s.readStall.Store(0)
		}
		for again(err) {
			var ready bool
			if ready, err = s.poll(unix.POLLIN, cmp.Or(s.readTimeout, -1)); ready {
				n, err = unix.Read(s.fd, p)
			} else if err == nil {
				err = os.ErrDeadlineExceeded
			}
		}
		s.busy = now()-start < 2*spinTime
	}
	if n == 0 && err == nil {
		err = io.EOF
	}
	return max(n, 0), err
}

// write sends all of p, however long that takes.
func (s *socket) write(p []byte) error {
	for len(p) > 0 {
		n, err := unix.Write(s.fd, p)
		if again(err) {
			s.writeStall.CompareAndSwap(0, int64(now()))
			_, err = s.poll(unix.POLLOUT, progressTime)
		} else if s.writeStall.Load() != 0 {
			s.writeStall.Store(0)
		}
		if err != nil {
			return err
		}
		p = p[max(n, 0):]
	}
	return nil
}

// stall returns for how long the client has kept a request or a reply from moving.
func (s *socket) stall() (longest time.Duration) {
	for _, since := range [...]int64{s.readStall.Load(), s.writeStall.Load()} {
		if since != 0 {
			longest = max(longest, now()-time.Duration(since))
		}
	}
	return longest
}

func again(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

// poll waits for one of the events, or for the socket to break. A negative timeout is none.
func (s *socket) poll(events int16, timeout time.Duration) (ready bool, err error) {
	milliseconds := -1
	if timeout >= 0 {
		milliseconds = int(timeout.Milliseconds())
	}
	for {
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: events}}, milliseconds); !again(err) {
			return n > 0, err
		}
	}
}

// hungUp reports whether the peer has closed, though input may be unread.
func (s *socket) hungUp() bool {
	ready, _ := s.poll(pollHangUp, 0) // a failure shows nothing
	return ready
}

// broken reports whether nothing can be sent any more.
func (s *socket) broken() bool {
	ready, _ := s.poll(0, 0) // a failure shows nothing
	return ready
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
