//go:build !linux

package nbd

import "golang.org/x/sys/unix"

const pollHangUp = unix.POLLHUP

func localPeer(int) string { return "a local process" }

func (*socket) sleepToBatch() {}
