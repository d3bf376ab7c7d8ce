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
