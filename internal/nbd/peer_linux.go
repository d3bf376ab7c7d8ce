package nbd

import (
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// withDescriptor calls f with the socket's descriptor, unless it is closed.
func withDescriptor(socket net.Conn, f func(fd uintptr)) {
	if s, ok := socket.(syscall.Conn); ok {
		if raw, err := s.SyscallConn(); err == nil {
			_ = raw.Control(f)
		}
	}
}

// hungUp reports whether the peer has closed, though input may be unread.
func hungUp(socket net.Conn) (gone bool) {
	withDescriptor(socket, func(fd uintptr) {
		poll := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
		n, err := unix.Poll(poll, 0)
		for err == unix.EINTR {
			n, err = unix.Poll(poll, 0)
		}
		gone = n > 0
	})
	return gone
}

func localPeer(socket *net.UnixConn) string {
	name := "a local process"
	withDescriptor(socket, func(fd uintptr) {
		if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			name = fmt.Sprintf("pid %d", peer.Pid)
		}
	})
	return name
}
