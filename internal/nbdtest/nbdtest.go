// Package nbdtest is a minimal NBD client for tests. It shares no code with the
// server, and can send what a real client would not.
package nbdtest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"
)

// The commands that Client sends.
const (
	Read  = 0
	Write = 1
	Flush = 3
	Trim  = 4
	Zero  = 6
)

// timeout turns a hung test into a failed one.
const timeout = 2 * time.Minute

var be = binary.BigEndian

// Conn is one connection, for one goroutine.
type Conn struct{ net.Conn }

// Greet connects and exchanges flags, leaving the client in option haggling.
func Greet(network, address string) (*Conn, error) {
	conn, err := net.Dial(network, address)
	if err != nil {
		return nil, err
	}
	c := &Conn{conn}
	err = conn.SetDeadline(time.Now().Add(timeout))
	if greeting := c.read(18, &err); err == nil && string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		err = fmt.Errorf("greeting %q", greeting)
	}
	if err == nil {
		_, err = conn.Write([]byte{0, 0, 0, 3})
	}
	return c, err
}

// String encodes a string with its length.
func String(s string) []byte { return append(be.AppendUint32(nil, uint32(len(s))), s...) }

// Go starts transmission, and returns the export's size.
func (c *Conn) Go(export string) (int64, error) {
	final, data, err := c.Option(7, append(String(export), 0, 0))
	if err != nil || final != 1 {
		return 0, errors.Join(err, fmt.Errorf("reply %#x: %s", final, data))
	}
	return int64(be.Uint64(data[2:])), nil // the server sends this item first
}

// SendOption sends an option.
func (c *Conn) SendOption(option uint32, data []byte) error {
	_, err := c.Write(append(be.AppendUint32([]byte("IHAVEOPT"), option), String(string(data))...))
	return err
}

// Option sends an option, and returns the type of the final reply and the data of all.
func (c *Conn) Option(option uint32, data []byte) (final uint32, replies []byte, err error) {
	for err = c.SendOption(option, data); err == nil && final != 1 && final < 1<<31; {
		header := c.read(20, &err)
		final, replies = be.Uint32(header[12:]), append(replies, c.read(be.Uint32(header[16:]), &err)...)
	}
	return final, replies, err
}

// Request is a command. Its cookie is its offset.
type Request struct {
	Command, Flags uint16
	Offset         uint64
	Length         uint32
	Data           []byte
}

// Encode returns the request as it is sent.
func (r Request) Encode() []byte {
	p := be.AppendUint16(be.AppendUint16(be.AppendUint32(nil, 0x25609513), r.Flags), r.Command)
	p = be.AppendUint64(be.AppendUint64(p, r.Offset), r.Offset)
	return append(be.AppendUint32(p, max(r.Length, uint32(len(r.Data)))), r.Data...)
}

// Do sends a request and waits for its reply.
func (c *Conn) Do(r Request) ([]byte, error) {
	if _, err := c.Write(r.Encode()); err != nil {
		return nil, err
	}
	return c.Reply(r)
}

// Reply reads the next reply, which must be r's, and returns its data. A server's
// error is a syscall.Errno.
func (c *Conn) Reply(r Request) (data []byte, err error) {
	header := c.read(16, &err)
	var errno uint32
	switch {
	case err != nil:
		return nil, errors.New("no reply: " + err.Error()) // not wrapped: the errno would not be the server's
	case be.Uint64(header[8:]) != r.Offset:
		return nil, errors.New("a reply to another request")
	case be.Uint32(header) == 0x67446698:
		if errno = be.Uint32(header[4:]); errno == 0 && r.Command == Read {
			data = c.read(r.Length, &err)
		}
	case be.Uint64(header) == 0x668e33ef_0000_0001: // data, and then the outcome
		if data = c.read(be.Uint32(c.read(4, &err)), &err); err == nil {
			_, err = c.Reply(r)
			data = data[8:]
		}
	case be.Uint32(header) != 0x668e33ef || be.Uint16(header[4:]) != 1:
		return nil, fmt.Errorf("reply header %x", header)
	default:
		data = c.read(be.Uint32(c.read(4, &err)), &err)
		if kind := be.Uint16(header[6:]); kind == 1 && err == nil {
			data = data[8:]
		} else if kind >= 1<<15 && err == nil {
			errno = be.Uint32(data)
		}
	}
	if errno != 0 {
		return nil, syscall.Errno(errno)
	}
	return data, err
}

// read returns the next n bytes, or zeros once *err is set.
func (c *Conn) read(n uint32, err *error) []byte {
	p := make([]byte, n)
	if *err == nil {
		_, *err = io.ReadFull(c, p)
	}
	return p
}
