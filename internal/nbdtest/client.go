package nbdtest

import "errors"

// Client uses an export as a disk, one request at a time. A server's error is a
// syscall.Errno.
type Client struct {
	conn *Conn
	size int64
}

// Dial connects to an export.
func Dial(network, address, export string) (*Client, error) {
	conn, err := Greet(network, address)
	if err != nil {
		return nil, err
	}
	size, err := conn.Go(export)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Client{conn, size}, nil
}

// Size returns the export's size.
func (c *Client) Size() int64 { return c.size }

// Read fills p.
func (c *Client) Read(p []byte, off int64) error {
	data, err := c.conn.Do(Request{Command: Read, Offset: uint64(off), Length: uint32(len(p))})
	copy(p, data)
	return err
}

// Write writes p, durably if fua is set.
func (c *Client) Write(p []byte, off int64, fua bool) error {
	r := Request{Command: Write, Offset: uint64(off), Data: p}
	if fua {
		r.Flags = 1
	}
	_, err := c.conn.Do(r)
	return err
}

// Trim trims a range.
func (c *Client) Trim(off, length int64) error { return c.do(Trim, off, length) }

// Zero writes zeros.
func (c *Client) Zero(off, length int64) error { return c.do(Zero, off, length) }

// Flush makes all acknowledged writes durable.
func (c *Client) Flush() error { return c.do(Flush, 0, 0) }

// Close hangs up.
func (c *Client) Close() error { return c.conn.Close() }

func (c *Client) do(command uint16, off, length int64) error {
	_, err := c.conn.Do(Request{Command: command, Offset: uint64(off), Length: uint32(length)})
	return err
}
