package nbd

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/tcpwatch"
)

const (
	// A client that has sent nothing for quietTime is taken to be waiting for its replies. If there is
	// reason to think that it has reconnected, it must be quiet for replacedQuietTime. If the only
	// reason for the proof is a full queue, which is usual for a busy client, briefQuietTime is
	// enough.
	briefQuietTime    = 10 * time.Millisecond
	quietTime         = 250 * time.Millisecond
	replacedQuietTime = time.Second
	// A client is alive, too, if its shorter pauses add up to maxPauses times that long.
	maxPauses = 10
	// maxBacklogBytes is more than the sockets and proxies on a path hold, so a client
	// that sends as much is alive.
	maxBacklogBytes = 256 << 20
)

var errSuperseded = errors.New("its client has left it, and its changes conflict with those of another connection")

// proveAlive returns nil if the connection's client is still there. NBD has no way to ask, so
// it reads ahead and serves nothing. What a client has left behind runs into the end of the
// stream or a disconnect request, while a living client stops and waits for its replies.
// What was read is served afterwards. If the proof fails, so does the connection.
func (c *conn) proveAlive(quiet time.Duration) (err error) {
	defer func() {
		if err != nil {
			c.fail(err)
		}
	}()
	if c.sendReplies(); c.socket.hungUp() {
		return errSuperseded
	} else if c.server.noProxies && c.socket.local {
		return nil
	}
	quiet += 2 * tcpwatch.RoundTrip(c.socket.fd)

	old, ahead := c.backlog, &backlog{conn: c}
	c.backlog = ahead
	defer old.release()
	stream := io.MultiReader(bytes.NewReader(c.input[c.next:]), io.TeeReader(io.MultiReader(old, c.in), ahead))
	err = c.awaitQuiet(bufio.NewReaderSize(stream, smallBytes), c.unreadBytes, quiet)
	if err = cmp.Or(ahead.err, err); err == nil {
		_, err = io.Copy(ahead, old)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errSuperseded
	} else if err != nil {
		return fmt.Errorf("read ahead to see whether the client is still there: %w", err)
	}
	return nil
}

// awaitQuiet skips requests until the client pauses between two. A pause within a request
// proves nothing, as it is not a wait for a reply. A disconnect request gives io.EOF.
func (c *conn) awaitQuiet(in *bufio.Reader, payloadBytes int64, quiet time.Duration) error {
	defer func() { c.socket.expecting, c.socket.readTimeout = false, 0 }()
	var header [nbdproto.RequestBytes]byte
	for paused := time.Duration(0); paused < maxPauses*quiet && c.backlog.sizeBytes < maxBacklogBytes; {
		c.socket.expecting = true
		if _, err := in.Discard(int(payloadBytes)); err != nil {
			return err
		}
		start := now()
		c.socket.readTimeout = quiet
		if _, err := in.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		} else if err != nil {
			return err
		}
		c.socket.readTimeout, paused = 0, paused+now()-start
		if _, err := io.ReadFull(in, header[:]); err != nil {
			return err
		}
		r, err := parseRequest(header[:])
		switch payloadBytes = 0; {
		case err != nil:
			return err
		case r.command == nbdproto.CmdDisconnect:
			return io.EOF
		case r.command == nbdproto.CmdWrite:
			payloadBytes = r.length
		}
	}
	return nil
}
