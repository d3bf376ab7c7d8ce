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
	unixPrefix         = "unix:"
	maxSocketPathBytes = len(syscall.RawSockaddrUnix{}.Path) - 1
	socketProbeTimeout = 2 * time.Second
)

func checkTCPAddress(flag, address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("invalid %s address %q: write HOST:PORT, with a port from 0 to 65535, as in 127.0.0.1:9000", flag, address)
	}
	return nil
}

func checkNBDAddress(address string) error {
	path, isUnix := strings.CutPrefix(address, unixPrefix)
	if !isUnix {
		if err := checkTCPAddress("--nbd", address); err != nil {
			return fmt.Errorf("%w; or unix:PATH", err)
		}
	} else if path == "" || path[0] == '@' || len(path) > maxSocketPathBytes {
		return fmt.Errorf("invalid --nbd address %q: after %s give a file's path of 1 to %d bytes that does not start with @",
			address, unixPrefix, maxSocketPathBytes)
	}
	return nil
}

func listenNBD(address string) (net.Listener, error) {
	if path, isUnix := strings.CutPrefix(address, unixPrefix); isUnix {
		return listenUnix(path)
	}
	return listenTCP("--nbd", address)
}

func listenTCP(flag, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is already in use, perhaps by another varve server: stop that, or choose another port with %s", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("%w; give %s an address of this machine and a port that you may use", err, flag)
	}
	return l, nil
}

func listenUnix(path string) (net.Listener, error) {
	if err := removeStaleSocket(path); err != nil {
		return nil, err
	}
	l, err := net.Listen("unix", path)
	if err != nil {
		return nil, fmt.Errorf("%w; give --nbd a path in a directory that exists and that you may write to", err)
	}
	return l, nil
}

// removeStaleSocket removes what a killed server left at path, and nothing else.
func removeStaleSocket(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // nothing is there, or listening will say what is wrong
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: move it, or choose another path with --nbd", path)
	}
	conn, err := net.DialTimeout("unix", path, socketProbeTimeout)
	if err == nil {
		_ = conn.Close() // nothing was sent
	}
	// Only a refusal proves that nobody listens.
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return fmt.Errorf("socket %s is already in use, perhaps by another varve server: stop that, or choose another path with --nbd", path)
	}
	if err := os.Remove(path); err != nil {
		return fmt.Errorf("replace a stale socket: %w; choose another path with --nbd", err)
	}
	return nil
}

// FormatAddress writes addr as --nbd takes it, from any directory.
func FormatAddress(addr net.Addr) string {
	if addr.Network() == "unix" {
		return unixPrefix + absolute(addr.String())
	}
	return addr.String()
}

// advertised writes addr for other machines, with host in place of its own if that
// is given, or this machine's name if it listens everywhere.
func advertised(addr net.Addr, host string) string {
	tcp, ok := addr.(*net.TCPAddr)
	if ok && host == "" && tcp.IP.IsUnspecified() {
		host, _ = os.Hostname() // failing that, the address is all there is
	}
	if !ok || host == "" {
		return FormatAddress(addr)
	}
	return net.JoinHostPort(strings.Trim(host, "[]"), strconv.Itoa(tcp.Port))
}

// absolute is for display, so it keeps a path that it cannot resolve.
func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}
