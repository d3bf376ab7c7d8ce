package e2e

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdtest"
	"github.com/varve-storage/varve/internal/testenv"
)

// rawNBD connects to an export for a test that sends its own bytes.
func rawNBD(t *testing.T, network, address, export string) *nbdtest.Conn {
	t.Helper()
	c, err := nbdtest.Greet(network, address)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() }) // the test may have done so
	_, err = c.Go(export)
	must(t, err)
	return c
}

func (s *server) expectClients(name string, n int) error {
	v, err := s.client(administrator).Volume(s.t.Context(), name)
	if err == nil && len(v.Clients) != n {
		err = fmt.Errorf("%s has the clients %q, want %d", name, v.Clients, n)
	}
	return err
}

// The limit on bandwidth keeps the old write in the server, and the end of its connection
// behind what the socket has not taken.
func TestNoWriteOfAClosedConnectionLandsOnANewerOne(t *testing.T) {
	const x = 60 * mib
	fresh := bytes.Repeat([]byte("n"), blockBytes)
	write := func(off, n int) []byte {
		return nbdtest.Request{Command: nbdtest.Write, Offset: uint64(off), Data: bytes.Repeat([]byte("o"), n)}.Encode()
	}
	tail := bytes.Repeat(write(0, 32*mib), 2)
	for name, queue := range map[string][]byte{
		"waiting for bandwidth": slices.Concat(write(0, 32*mib), write(x-17*mib, 18*mib)),
		"waiting for memory":    slices.Concat(write(0, 17*mib), write(0, 32*mib), write(0, mib+1), write(x, blockBytes)),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, 64*mib)
			s.varve("volume", "set", volumeName, "--bandwidth", testenv.Size("32M", "8M"))
			c := rawNBD(t, "tcp", s.tcpAddress, volumeName)
			_, err := c.Write(queue)
			must(t, err)
			must(t, c.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
			_, _ = c.Write(tail) // as much as the socket takes
			must(t, c.Conn.(*net.TCPConn).CloseWrite())

			disk := s.dial()
			must(t, disk.Write(fresh, x, true))
			await(t, "the old connection to end", func() error { return s.expectClients(volumeName, 1) })
			if got := read(t, disk, x, blockBytes); !bytes.Equal(got, fresh) {
				t.Errorf("the block starts with %q", got[:8])
			}
		})
	}
}
