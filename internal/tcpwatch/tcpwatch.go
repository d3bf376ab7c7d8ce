// Package tcpwatch tells a TCP peer that has vanished from one that is paused or slow.
//
// The machine of a paused program still answers the kernel's probes, and that of a
// vanished one does not. TCP_USER_TIMEOUT would end both, and keep-alive alone is not
// sent while data is unacknowledged, so this package looks at the connection's state.
// It can do so only on Linux. Elsewhere the system's own time-outs apply.
package tcpwatch

import (
	"net"
	"time"
)

const (
	// Interval is how often a connection should be looked at.
	Interval = 5 * time.Second
	// Limit is how long a peer may answer nothing before it counts as vanished.
	Limit = 45 * time.Second
)

// state is what the kernel knows of a connection. It is zero if the kernel does not say.
type state struct {
	silence    time.Duration // how long the peer has answered nothing, though it was asked
	resending  bool          // data has timed out, though the peer has room for it
	sinceSent  time.Duration // since data was last put on the wire
	roundTrip  time.Duration
	ackedBytes uint64
}

// Monitor follows one connection. Its zero value is ready for use, by one goroutine at a time.
type Monitor struct {
	ackedBytes uint64
	moved      time.Time // when data was last seen to get through
}

// Silence returns for how long the peer has answered nothing, though it was asked. It is zero
// for a peer that is only idle or does not read. It should be called once in each Interval.
func (m *Monitor) Silence(fd int) time.Duration {
	s := stateOf(fd)
	if !s.resending || s.ackedBytes != m.ackedBytes || m.moved.IsZero() {
		m.ackedBytes, m.moved = s.ackedBytes, time.Now()
		return s.silence
	}
	// A peer that can send but not receive is heard from, and acknowledges nothing.
	return max(s.silence, time.Since(m.moved))
}

// RoundTrip returns the connection's smoothed round-trip time.
func RoundTrip(fd int) time.Duration { return stateOf(fd).roundTrip }

// CloseIfVanished closes c once its peer has been silent for limit. It returns at once,
// and does nothing unless c is a TCP connection.
func CloseIfVanished(c net.Conn, limit time.Duration) {
	tcp, ok := c.(*net.TCPConn)
	if !ok || !control(tcp, Prepare) {
		return
	}
	var monitor Monitor
	var look func()
	look = func() {
		var silence time.Duration
		switch open := control(tcp, func(fd int) { silence = monitor.Silence(fd) }); {
		case !open:
		case silence < limit:
			time.AfterFunc(Interval, look)
		default:
			_ = tcp.SetLinger(0) // nobody is left to take what is unsent
			_ = tcp.Close()
		}
	}
	time.AfterFunc(Interval, look)
}

// control calls f with the descriptor, and reports whether c was still open.
func control(c *net.TCPConn, f func(fd int)) bool {
	raw, err := c.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) { f(int(fd)) }) == nil
}
