package nbd

import (
	"context"
	"math/bits"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	maxPayloadBytes = 32 << 20
	// maxRequests bounds a connection's requests that are waiting for the device.
	maxRequests = 128
	// A connection always has ownBytes of payload in flight to itself. Beyond that
	// it may have maxConnectionBytes, out of the server's maxServerBytes.
	ownBytes           = 1 << 20
	maxConnectionBytes = 64 << 20
	maxServerBytes     = 256 << 20

	minBufferBits = 12
	// headerRoom is the length of the longest header of a reply with data.
	headerRoom = 28
)

// buffer holds a payload, after room for a header.
type buffer struct {
	bytes  []byte
	class  int  // the payload may have 1<<class bytes
	shared bool // charged to the shared budgets and not to ownBytes
}

var buffers [26]sync.Pool

// acquire takes n from one of the connection's limits, for the goroutine that reads requests.
// Another connection may interrupt the wait, to have this one prove that it is alive.
func (c *conn) acquire(limit *semaphore.Weighted, n int64) error {
	for !limit.TryAcquire(n) {
		c.fallBehind(briefQuietTime)
		waiting, interrupt := context.WithCancel(c.alive)
		c.blocked.Store(&interrupt)
		c.sendReplies() // replies must not wait with us
		err := limit.Acquire(waiting, n)
		c.blocked.Store(nil)
		if interrupt(); err == nil || c.alive.Err() != nil {
			return err
		}
		if err := c.proveAlive(replacedQuietTime); err != nil {
			return err
		}
	}
	return nil
}

// tryShare takes n bytes of the server's budget, if it has them.
func (c *conn) tryShare(n int64) bool {
	if !c.server.budget.TryAcquire(n) {
		c.server.lastShortage.Store(int64(now()))
		return false
	}
	c.sharedHeld.Add(n)
	return true
}

func (c *conn) unshare(n int64) {
	c.sharedHeld.Add(-n)
	c.server.budget.Release(n)
}

// getBuffer returns a buffer for a payload, and waits if the connection has too much in flight. It
// fails with errNoSharedMemory if only other connections could free enough.
func (c *conn) getBuffer(length int) (*buffer, error) {
	class := max(bits.Len(uint(length-1)), minBufferBits)
	cost := int64(1) << class
	shared := !c.ownBytes.TryAcquire(cost)
	if shared {
		c.sendReplies() // so that the client can work on its replies meanwhile
		if err := c.acquire(c.sharedBytes, cost); err != nil {
			return nil, err
		}
		var err error
		switch {
		case c.tryShare(cost):
		case cost <= ownBytes: // others may be sitting on theirs
			shared, err = false, c.acquire(c.ownBytes, cost)
		default:
			err = errNoSharedMemory
		}
		if !shared || err != nil {
			c.sharedBytes.Release(cost)
		}
		if err != nil {
			return nil, err
		}
	}
	b, ok := buffers[class].Get().(*buffer)
	if !ok {
		b = &buffer{bytes: make([]byte, headerRoom+cost), class: class}
	}
	b.bytes, b.shared = b.bytes[:headerRoom+length], shared
	return b, nil
}

func (b *buffer) payload() []byte { return b.bytes[headerRoom:] }

func (c *conn) putBuffer(b *buffer) {
	if b == nil {
		return
	}
	cost, shared := int64(1)<<b.class, b.shared
	buffers[b.class].Put(b)
	if shared {
		c.unshare(cost)
		c.sharedBytes.Release(cost)
	} else {
		c.ownBytes.Release(cost)
	}
}
