package tcpwatch

import (
	"time"

	"golang.org/x/sys/unix"
)

// probeSeconds is the longest that a connection goes without asking its peer for an answer.
const probeSeconds = 15

// Prepare makes the kernel probe the peer often enough for a Monitor. Linux before 6.15 cannot
// be told how often to probe a peer that does not read, and slows to every two minutes.
func Prepare(fd int) {
	// An option that the kernel refuses only delays the noticing.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, probeSeconds)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, int(Interval.Seconds()))
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPCNT, int(Limit/Interval))
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_RTO_MAX_MS, probeSeconds*1000)
}

func stateOf(fd int) state {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return state{}
	}
	s := state{
		sinceSent: time.Duration(info.Last_data_sent) * time.Millisecond,
		roundTrip: time.Duration(info.Rtt) * time.Microsecond, ackedBytes: info.Bytes_acked,
		resending: info.Retransmits > 0 && info.Snd_wnd > 0,
	}
	sinceHeard := time.Duration(min(info.Last_ack_recv, info.Last_data_recv)) * time.Millisecond
	// The answer to the latest probe or retransmission may be on its way.
	if info.Probes >= 2 || (info.Unacked > 0 && info.Backoff >= 2 && time.Second < s.sinceSent && s.sinceSent < sinceHeard) {
		s.silence = sinceHeard
	}
	return s
}
