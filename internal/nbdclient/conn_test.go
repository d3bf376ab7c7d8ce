package nbdclient

import (
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/varve-storage/varve/internal/nbdproto"
)

const (
	sentAbort      = "IHAVEOPT\x00\x00\x00\x02\x00\x00\x00\x00"
	sentDisconnect = "\x25\x60\x95\x13\x00\x00\x00\x02" + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
)

const greeting = "NBDMAGICIHAVEOPT"

// script is a server that gives one answer to each option or request, until it has none left.
// rest returns what the client sent from then until it closed.
func script(answers ...[]byte) (client net.Conn, rest func() string) {
	client, server := net.Pipe()
	sent := make(chan []byte, 1)
	go func() { // a client that leaves early shows in what was sent
		p := make([]byte, 8<<10) // a pipe gives one write to each read
		_, _ = server.Write([]byte(greeting + "\x00\x01"))
		_, _ = server.Read(p)
		for _, answer := range answers {
			_, _ = server.Read(p)
			_, _ = server.Write(answer)
		}
		n, _ := server.Read(p)
		if p = p[:n]; string(p) == sentAbort {
			_, _ = server.Write(optionReply(nbdproto.OptAbort, nbdproto.RepAck, nil))
		}
		more, _ := io.ReadAll(server)
		sent <- append(p, more...)
	}()
	return client, func() string { return string(<-sent) }
}

func optionReply(option, kind uint32, data []byte) []byte {
	p := be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, nbdproto.MagicOptionReply), option), kind)
	return append(be.AppendUint32(p, uint32(len(data))), data...)
}

// open connects to a script that answers requests with these errors.
func open(t *testing.T, flags uint16, errnos ...uint32) (*Conn, func() string) {
	info := be.AppendUint16(be.AppendUint64(be.AppendUint16(nil, nbdproto.InfoExport), 1<<20), 1|flags)
	answers := [][]byte{slices.Concat(optionReply(nbdproto.OptGo, nbdproto.RepInfo, info), optionReply(nbdproto.OptGo, nbdproto.RepAck, nil))}
	for i, errno := range errnos {
		answers = append(answers, be.AppendUint64(be.AppendUint32(be.AppendUint32(nil, nbdproto.MagicSimpleReply), errno), uint64(i+1)))
	}
	socket, rest := script(answers...)
	c, err := Open(t.Context(), socket, "disk", nil)
	if err != nil {
		t.Fatal(err)
	}
	return c, rest
}

func TestRefusalEndsWithAbort(t *testing.T) {
	for kind, want := range map[uint32]string{nbdproto.RepErr + 7: "error 7", nbdproto.RepErrTLSRequired: "needs TLS"} {
		socket, rest := script(optionReply(nbdproto.OptGo, kind, nil))
		_, err := Open(t.Context(), socket, "disk", nil)
		if sent := rest(); err == nil || !strings.Contains(err.Error(), want) || sent != sentAbort {
			t.Errorf("reply %#x gave %v, and then %q was sent", kind, err, sent)
		}
	}
}

func TestBadNameIsNotSent(t *testing.T) {
	for _, name := range []string{"a\x00", "a\xff", strings.Repeat("a", 4097)} {
		socket, rest := script()
		_, err := Open(t.Context(), socket, name, nil)
		if sent := rest(); err == nil || sent != sentAbort {
			t.Errorf("%.9q gave %v, and %.40q was sent", name, err, sent)
		}
	}
}

func TestErrorsAndClose(t *testing.T) {
	c, rest := open(t, nbdproto.ExportFlush, 0, 28, 1234)
	for _, want := range []error{nil, syscall.ENOSPC, syscall.EINVAL} {
		if err := c.Do(Request{Command: Flush}); !errors.Is(err, want) {
			t.Errorf("%v, want %v", err, want)
		}
	}
	c.Close()
	c.Close()
	if err, sent := c.Do(Request{Command: Flush}), rest(); !errors.Is(err, ErrBroken) || sent != sentDisconnect {
		t.Errorf("closing sent %q, and a later request gave %v", sent, err)
	}
}

func TestServerThatShutsDownIsLeft(t *testing.T) {
	c, rest := open(t, nbdproto.ExportFlush, 108)
	if err := c.Do(Request{Command: Flush}); !errors.Is(err, ErrBroken) {
		t.Fatalf("%v is not a reason to reconnect", err)
	}
	if sent := rest(); sent != sentDisconnect {
		t.Errorf("%q was sent", sent)
	}
}

func TestCommandThatIsNotOfferedIsNotSent(t *testing.T) {
	for _, command := range []Command{Flush, Zero} {
		c, _ := open(t, 0, 0)
		if err := c.Do(Request{Command: command}); !errors.Is(err, syscall.ENOTSUP) {
			t.Errorf("command %d gave %v", command, err)
		}
		c.Close()
	}
}

func TestCloseEndsARequestThatTheServerDoesNotTake(t *testing.T) {
	socket, server := net.Pipe()
	c, failed := newConn(socket, &handshake{conn: socket}), make(chan error)
	go func() { failed <- c.Do(Request{Command: Write, Length: 1, Data: []byte("a")}) }()
	if _, err := io.ReadFull(server, make([]byte, 28)); err != nil {
		t.Fatal(err)
	}
	c.Close()
	if err := <-failed; !errors.Is(err, ErrBroken) {
		t.Error(err)
	}
}
