//go:build !linux

package nbd

import "net"

// Elsewhere than on Linux, a hang-up is known only once it has been read.
func hungUp(net.Conn) bool { return false }

func localPeer(*net.UnixConn) string { return "a local process" }
