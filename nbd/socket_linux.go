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

// unreadReplyBytes of small replies keep a client busy for longer than the shortest sleep takes.
const unreadReplyBytes = 40 << 10

// sleepToBatch is called when requests trickle in. If a local client still has many replies to
// read, it sleeps as briefly as the kernel can, about 50 µs. More requests arrive meanwhile, so
// the server answers several with one system call, and the client reads them with one.
func (s *socket) sleepToBatch() {
	if !s.local {
		return
	}
	if unread, err := unix.IoctlGetInt(s.fd, unix.SIOCOUTQ); err == nil && unread > unreadReplyBytes {
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 1000}, nil) // a shorter sleep does no harm
	}
}
