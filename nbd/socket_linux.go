package nbd

import (
	"fmt"

	"golang.org/x/sys/unix"
)

const pollHangUp = unix.POLLRDHUP

// localPeer names the other end of a Unix socket.
func localPeer(fd int) string {
	if peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
		return fmt.Sprintf("pid %d", peer.Pid)
	}
	return "a local process"
}

// backlogBytes of small replies keep a client busy for longer than a nap takes.
const backlogBytes = 40 << 10

// napIfAhead sleeps as briefly as the kernel can, about 50 µs, if a local client
// has many replies still to take. Its requests then gather, and taking their
// replies in one batch costs it less than taking them one by one.
func (s *socket) napIfAhead() {
	if !s.local {
		return
	}
	if unread, err := unix.IoctlGetInt(s.fd, unix.SIOCOUTQ); err == nil && unread > backlogBytes {
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 1000}, nil) // a shorter nap does no harm
	}
}
