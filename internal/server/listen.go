package server

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	unixPrefix = "unix:"
	// maxSocketPathBytes is what fits a socket address on every system.
	maxSocketPathBytes = 103
)

// CheckAddress returns an error unless address is HOST:PORT or, if allowed, unix:PATH.
func CheckAddress(address string, allowUnix bool) error {
	path, unix := strings.CutPrefix(address, unixPrefix)
	_, port, _ := net.SplitHostPort(address)
	_, err := strconv.ParseUint(port, 10, 16)
	switch {
	case unix && allowUnix && path != "", !unix && err == nil:
		return nil
	case allowUnix:
		return fmt.Errorf("%q is not an address: use HOST:PORT or unix:PATH", address)
	default:
		return fmt.Errorf("%q is not an address: use HOST:PORT", address)
	}
}

// Address prints a listener's address in the form that flags take.
func Address(addr net.Addr) string {
	if addr.Network() == "unix" {
		return unixPrefix + SocketPath(addr)
	}
	return addr.String()
}

// SocketPath returns a Unix socket's path, absolute if that is short enough to use.
func SocketPath(addr net.Addr) string {
	if path, err := filepath.Abs(addr.String()); err == nil && len(path) <= maxSocketPathBytes {
		return path
	}
	return addr.String()
}

func listen(flag, address string) (l net.Listener, err error) {
	if path, ok := strings.CutPrefix(address, unixPrefix); ok {
		l, err = listenUnix(path)
	} else {
		l, err = net.Listen("tcp", address)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use: stop what uses it, or choose another address with %s", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("%w: choose another address with %s", err, flag)
	}
	return l, nil
}

// listenUnix replaces a socket that a killed server left, and nothing else.
func listenUnix(path string) (net.Listener, error) {
	if len(path) > maxSocketPathBytes {
		return nil, fmt.Errorf("a socket's path may have %d bytes at most", maxSocketPathBytes)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if c, err := net.DialTimeout("unix", path, time.Second); err == nil {
			_ = c.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if it stays, Listen says so
		}
	}
	return net.Listen("unix", path)
}

func exposed(l net.Listener) bool {
	tcp, ok := l.Addr().(*net.TCPAddr)
	return ok && !tcp.IP.IsLoopback()
}
