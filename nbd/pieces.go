package nbd

import (
	"errors"

	"github.com/varve-storage/varve/internal/nbdproto"
)

// errNoSharedMemory means that other connections hold the memory that a large request needs. They
// may have stalled, so the request does not wait for them. It is served in pieces that fit in the
// memory that the connection has to itself.
var errNoSharedMemory = errors.New("the shared buffers are taken")

// inPieces calls do with a buffer for each piece of a request, until it fails.
func (c *conn) inPieces(r *request, do func(p []byte, off int64) error) error {
	c.fallBehind(briefQuietTime) // no request is read meanwhile
	b, err := c.getBuffer(ownBytes)
	defer c.putBuffer(b)
	for off, end := r.offset, r.length+r.offset; off != end && err == nil; {
		// Pieces end on a block boundary, so that no block is written in two parts.
		n := min(end-off, ownBytes-off&(preferredBlockBytes-1))
		err, off = do(b.payload()[:n], off), off+n
	}
	return err
}

func (c *conn) writeInPieces(r *request) error {
	failure := c.validate(r)
	err := c.inPieces(r, func(p []byte, off int64) error {
		if err := c.takeLarge(p); err != nil || failure != nil {
			return err
		}
		piece := span{off, off + int64(len(p))}
		id, err := c.begin(piece)
		if err == nil {
			failure = c.apply(id, piece, func() error { return writeWhole(c.device.WriteAt, p, off) })
		}
		return err
	})
	if err == nil && failure == nil && r.flags&nbdproto.FlagFUA != 0 {
		return c.commit(r)
	} else if err == nil {
		c.output = c.appendStatus(c.output, r, failure)
	}
	return err
}

// readInPieces has to send the reply's header before it knows whether every piece can be read. If
// a piece then fails, a structured reply is padded with zeros and ends with the error. A simple
// reply cannot report an error late, so its range is read once as a check and again to be sent. If
// only the second read fails, the connection ends.
func (c *conn) readInPieces(r *request) error {
	header := c.appendReadHeader(nil, r)
	if c.structured {
		notLast(header)
	} else if failure := c.inPieces(r, c.device.read); failure != nil {
		c.output = c.appendStatus(c.output, r, failure)
		return nil
	} else {
		c.counters.observe(r, false)
	}
	var failure error
	locked := false // sendMu is taken after the buffer, since the wait for that needs other replies to be sent
	defer func() {
		if locked {
			c.sendMu.Unlock()
		}
	}()
	err := c.inPieces(r, func(p []byte, off int64) error {
		if !locked {
			c.sendMu.Lock()
			locked = true
			c.sendLocked(header)
		}
		if failure == nil {
			failure = c.device.read(p, off)
		}
		if failure != nil && !c.structured {
			c.fail(failure) // before another reply can be taken for the rest of this one
			return failure
		} else if failure != nil {
			clear(p)
		}
		c.sendLocked(p)
		return c.alive.Err()
	})
	if err == nil && c.structured {
		c.sendLocked(c.appendStatus(nil, r, failure))
	}
	return err
}
