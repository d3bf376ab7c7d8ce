package tcpwatch

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pair returns a watched connection and its peer, which has a small buffer.
func pair(t *testing.T) (watched, peer net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	watched, err = Dial(t.Context(), "tcp", l.Addr().String(), time.Minute)
	must(t, err)
	peer, err = l.Accept()
	must(t, errors.Join(err, l.Close()))
	must(t, peer.(*net.TCPConn).SetReadBuffer(64<<10))
	t.Cleanup(func() { must(t, errors.Join(watched.Close(), peer.Close())) })
	return watched, peer
}

const timeout = time.Second

// The peer needs twice the time-out for what is written, and a stalled one would need for ever.
func TestDeadlinesMeasureProgress(t *testing.T) {
	t.Parallel()
	const pieces, pieceBytes = 40, 128 << 10
	watched, peer := pair(t)
	taken := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < pieces && err == nil; i++ {
			time.Sleep(2 * timeout / pieces)
			_, err = io.CopyN(io.Discard, peer, pieceBytes)
		}
		if err == nil {
			_, err = peer.Write([]byte{1})
		}
		taken <- err
	}()
	must(t, watched.SetDeadline(time.Now().Add(timeout)))
	_, err := watched.Write(make([]byte, pieces*pieceBytes))
	must(t, err)
	_, err = watched.Read([]byte{0})
	must(t, errors.Join(err, <-taken))
}

func TestDeadlinesEndTheWaitForAStalledPeer(t *testing.T) {
	t.Parallel()
	watched, _ := pair(t)
	must(t, watched.SetDeadline(time.Now().Add(timeout/4)))
	if _, err := watched.Write(make([]byte, 64<<20)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the write gave %v", err)
	}
	must(t, watched.SetReadDeadline(time.Unix(1, 0))) // as net/http interrupts a read
	if _, err := watched.Read([]byte{0}); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the read gave %v", err)
	}
	control(watched.(*conn).tcp, func(fd int) {
		if silence := new(Monitor).Silence(fd); silence != 0 {
			t.Errorf("a peer that only does not read has been silent for %v", silence)
		}
	})
}
