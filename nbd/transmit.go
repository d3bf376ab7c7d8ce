package nbd

import (
	"errors"
	"fmt"
	"io"

	"github.com/varve-storage/varve/internal/nbdproto"
)

const (
	inputBytes  = 160 << 10
	outputBytes = 160 << 10
	// smallBytes is the longest payload that is served within those buffers.
	smallBytes = 64 << 10
	// tinyBytes is the longest read for which a client spends more on system calls than on copying.
	tinyBytes = 8 << 10
	// Requests are trickling in if one read of the socket brings at most trickleBytes.
	trickleBytes = 2 * nbdproto.RequestBytes
	// maxBatchBytes of replies are sent even though more requests wait, so that
	// the client can work on them meanwhile.
	maxBatchBytes = 64 << 10
)

// transmit serves requests. It returns nil if the client asks to disconnect.
func (c *conn) transmit() error {
	c.input, c.output = make([]byte, 0, inputBytes), make([]byte, 0, outputBytes)
	c.ended = make(chan error, 1)
	defer func() { c.backlog.release() }()
	c.readOn()
	return <-c.ended
}

// readOn makes this the goroutine that reads requests.
func (c *conn) readOn() {
	if err := c.readRequests(); !errors.Is(err, errReaderReplaced) {
		c.ended <- err
	}
}

func (c *conn) readRequests() error {
	for c.alive.Err() == nil {
		header, err := c.take(nbdproto.RequestBytes)
		if err != nil {
			return err
		}
		c.tiny = false
		r, err := parseRequest(header)
		switch r.arrived = c.arrived; {
		case err != nil:
			return err
		case r.command == nbdproto.CmdDisconnect:
			c.leaving.Store(true)
			c.sendReplies()
			return nil
		case r.command == nbdproto.CmdWrite:
			err = c.write(&r)
		default:
			err = c.dispatch(&r)
		}
		if err != nil {
			return err
		}
		if c.single++; c.next < len(c.input) {
			c.single = 0
		}
		if len(c.output) >= maxBatchBytes {
			c.sendReplies()
		}
	}
	return c.alive.Err()
}

// take returns the next n bytes of input, which are valid until the next call.
// Replies are sent before it waits.
func (c *conn) take(n int) ([]byte, error) {
	if len(c.input)-c.next < n {
		if c.sendReplies(); c.tiny && len(c.input) <= trickleBytes {
			c.socket.sleepToBatch()
		}
		have := copy(c.input, c.input[c.next:])
		got, err := io.ReadAtLeast(c, c.input[have:inputBytes], n-have)
		if err != nil {
			return nil, err
		}
		c.input, c.next, c.arrived = c.input[:have+got], 0, now()
		c.lastActive.Store(int64(c.arrived))
	}
	c.next += n
	return c.input[c.next-n : c.next], nil
}

// takeLarge fills p with the next input.
func (c *conn) takeLarge(p []byte) error {
	c.sendReplies()
	n := copy(p, c.input[c.next:])
	c.next += n
	c.socket.expecting = true
	if _, err := io.ReadFull(c, p[n:]); err != nil {
		return fmt.Errorf("read a payload: %w", err)
	}
	c.socket.expecting, c.unreadBytes = false, c.unreadBytes-int64(len(p))
	return nil
}

// sendReplies sends the replies that have gathered in c.output.
func (c *conn) sendReplies() {
	if len(c.output) > 0 {
		c.send(c.output)
		c.output = c.output[:0]
	}
}

func (c *conn) dispatch(r *request) error {
	if err := c.validate(r); err != nil || (r.length == 0 && r.command != nbdproto.CmdFlush) {
		c.output = c.appendStatus(c.output, r, err)
		return nil
	}
	switch r.command {
	case nbdproto.CmdRead:
		return c.read(r)
	case nbdproto.CmdFlush:
		return c.commit(r)
	}
	return c.handOff(*r, nil, false)
}

func (c *conn) read(r *request) error {
	small := r.length <= smallBytes
	if small {
		header := c.appendReadHeader(c.output, r)
		reply := header[:len(header)+int(r.length)]
		if c.device.TryReadAt(reply[len(header):], r.offset) {
			c.output, c.tiny = reply, r.length <= tinyBytes
			c.counters.observe(r, false)
			return nil
		}
	}
	b, err := c.getBuffer(int(r.length))
	if errors.Is(err, errNoSharedMemory) {
		return c.readInPieces(r)
	} else if err != nil {
		return err
	}
	// One processor cannot copy and verify large reads as fast as a client with several in flight
	// takes them, so a read goes to a worker if none is busy. More workers would only compete with
	// each other.
	share := c.single < singleRequests && c.working.Load() == 0
	if small || share || !c.device.TryReadAt(b.payload(), r.offset) {
		return c.handOff(*r, b, false)
	}
	c.sendRead(r, b)
	c.putBuffer(b)
	return nil
}

func (c *conn) write(r *request) (err error) {
	var payload []byte
	var b *buffer
	if r.length <= smallBytes {
		payload, err = c.take(int(r.length))
	} else {
		c.unreadBytes = r.length
		if b, err = c.getBuffer(int(r.length)); err == nil {
			payload = b.payload()
			err = c.takeLarge(payload)
		} else if errors.Is(err, errNoSharedMemory) {
			return c.writeInPieces(r)
		}
	}
	if err != nil {
		c.putBuffer(b)
		return err
	}
	refused := c.validate(r)
	if refused != nil || r.length == 0 || c.tryWrite(payload, r.offset) {
		c.putBuffer(b)
		if refused == nil && r.flags&nbdproto.FlagFUA != 0 {
			return c.commit(r)
		}
		c.output = c.appendStatus(c.output, r, refused)
		return nil
	}
	if b == nil {
		if b, err = c.getBuffer(len(payload)); err != nil {
			return err
		}
		copy(b.payload(), payload)
	}
	return c.handOff(*r, b, false)
}
