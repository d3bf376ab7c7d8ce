package nbd

import (
	"errors"
	"time"
)

const (
	// A client that has sent singleRequests one at a time is waiting for each reply.
	singleRequests = 8
	// reliefTime bounds how long a commit keeps a connection's requests from being read.
	reliefTime = 2 * time.Millisecond
)

// errRelieved tells a goroutine that another reads the connection now.
var errRelieved = errors.New("relieved")

// commit serves a flush, or the rest of a write with FUA. For a client that only waits
// it does so on the spot, as a hand-off and the wake-ups take longer than a sync.
func (c *conn) commit(r *request) error {
	if c.single < singleRequests || c.next < len(c.input) || len(c.output) > 0 {
		return c.handOff(*r, nil, true)
	}
	if err := c.acquire(c.requests, 1); err != nil {
		return err
	}
	c.workers.Add(1)
	defer c.workers.Done()
	c.working.Add(1)
	defer c.finishWork(now())
	c.single = 0 // unless it turns out to be quick
	relief := time.AfterFunc(reliefTime, c.readOn)
	reply := c.appendStatus(make([]byte, 0, headerRoom), r, c.device.Commit())
	relieved := !relief.Stop()
	if c.send(reply); relieved {
		return errRelieved
	}
	c.single = singleRequests
	return nil
}
