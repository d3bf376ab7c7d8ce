package nbd

import (
	"errors"
	"slices"
	"sync"
	"time"
)

// order keeps a change from a connection that has ended from landing on top of a later
// change from another. A change is a write, a trim or a zeroing.
//
// The server may learn of a connection's end late: it waits behind the requests that are
// still in sockets and proxies, and until then the connection looks like one of a client
// that has several. So there are two rules, which cost nothing unless ranges overlap.
//
//   - A change waits for the overlapping changes of other connections that began before it.
//   - A change is contested if it overlaps what a newer connection has changed. It begins
//     only once its connection has proved to be alive, which is conn.prove.
//
// Each writable export has one order.
type order struct {
	mu      sync.Mutex // guards the rest, and the standing of each member
	members []*conn
	joined  uint64   // how many have ever been members
	running []change // in the order in which they began
	begun   uint64   // how many have ever run
}

// standing is a connection's place in its export's order.
type standing struct {
	number uint64 // 1 for the first to join
	// A client with several connections opens them all first, so a member that joins after the
	// connection has sent requests may be its replacement. This is the number of the first such, or 0.
	replacedFrom uint64
	// The connection's rivals are the members whose number is above rivalsAbove: it has not
	// proved to be alive since they joined. While it is behind, all members are.
	rivalsAbove uint64
	behind      time.Duration // the pause that its falling behind calls for, or 0
	contested   spans         // what its rivals have changed
	pause       time.Duration // the longest that those rivals call for
	proved      time.Duration // when it last began a proof, on the clock of now
	doubtedUpTo uint64        // the members up to this number have had its end looked for
}

func (s *standing) replacedBy(number uint64) bool {
	return s.replacedFrom != 0 && number >= s.replacedFrom
}

// pauseFor returns the pause that proves the connection alive once that member has contested
// one of its changes, or 0 if the member is no rival.
func (s *standing) pauseFor(number uint64) time.Duration {
	switch {
	case number <= s.rivalsAbove:
		return s.behind
	case s.replacedBy(number):
		return replacedQuietTime
	}
	return quietTime
}

type change struct {
	span
	id   uint64
	conn *conn
	done chan struct{} // made by the first that waits for it
}

// provedTime is how long after a proof falling behind does not call for another. It bounds
// what proofs cost a client whose queue is always longer than the server takes in.
const provedTime = 10 * time.Second

var errInTheWay = errors.New("its client has left it, and its requests held up a newer connection")

func (o *order) join(c *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.joined++
	for _, m := range o.members {
		if m.standing.replacedFrom == 0 && m.lastActive.Load() != 0 {
			m.standing.replacedFrom = o.joined
		}
	}
	c.standing = standing{number: o.joined, rivalsAbove: o.joined}
	o.members = append(o.members, c)
}

// leave reports whether c was the last member.
func (o *order) leave(c *conn) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.members = slices.DeleteFunc(o.members, func(m *conn) bool { return m == c })
	return len(o.members) == 0
}

// fallBehind is called when the server stops hearing from c, or stops listening to it. The
// client may give it up unseen and go on with a connection that it already has, as Linux
// does after a time-out, so every other member becomes a rival, which calls for that pause.
func (c *conn) fallBehind(pause time.Duration) {
	if o := c.order; o != nil {
		o.mu.Lock()
		defer o.mu.Unlock()
		if c.standing.proved == 0 || now()-c.standing.proved > provedTime {
			c.standing.behind = max(c.standing.behind, pause)
		}
	}
}

// tryWrite writes p if neither the order nor the device makes it wait.
func (c *conn) tryWrite(p []byte, off int64) bool {
	o, s := c.order, span{off, off + int64(len(p))}
	o.mu.Lock()
	if c.standing.contested.overlaps(s) || o.obstacle(c, s, o.begun+1) != nil {
		o.mu.Unlock()
		return false
	}
	id := o.add(c, s)
	o.mu.Unlock()
	written := c.device.TryWriteAt(p, off)
	o.finish(id)
	return written
}

// begin gives a change its place, and returns the ID that apply needs. Other connections
// may wait for the change from then on, so the caller must not wait for its client until
// it is applied.
func (c *conn) begin(s span) (id uint64, err error) {
	o, standing := c.order, &c.standing
	o.mu.Lock()
	defer o.mu.Unlock()
	// A proof does not cover a member that joins during it. That can call for a second, but
	// no more, or a series of short connections would hold a living client up for ever.
	for proofs := 0; proofs < 2 && standing.contested.overlaps(s); proofs++ {
		// A client is likelier to have given up on a server that is slow, and minds the pause less.
		pause := max(standing.pause, min(time.Duration(c.lastWork.Load()), quietTime))
		standing.rivalsAbove, standing.behind, standing.contested, standing.pause = o.joined, 0, nil, 0
		standing.proved = now()
		o.mu.Unlock()
		err = c.prove(pause)
		if o.mu.Lock(); err != nil {
			return 0, err
		}
	}
	return o.add(c, s), nil
}

// apply calls do when it is the turn of a change that has begun, unless the connection
// ends first. Either way the change is over when it returns.
func (c *conn) apply(id uint64, s span, do func() error) error {
	o := c.order
	defer o.finish(id)
	for c.alive.Err() == nil {
		o.mu.Lock()
		earlier := o.obstacle(c, s, id)
		if earlier == nil {
			o.mu.Unlock()
			return do()
		}
		if earlier.done == nil {
			earlier.done = make(chan struct{})
		}
		done, other := earlier.done, earlier.conn
		o.mu.Unlock()
		select {
		case <-done:
		case <-c.alive.Done():
		case <-time.After(c.server.patience):
			o.doubt(other, c)
		}
	}
	return c.alive.Err()
}

// doubt is called when old has long held up a change of c. If c may be its replacement, old is
// cut off if it has ended. Its end cannot be seen behind a full queue, so it is then looked for.
func (o *order) doubt(old, c *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch interrupt := old.blocked.Load(); {
	case !old.standing.replacedBy(c.standing.number):
	case old.leaving.Load():
		old.fail(errInTheWay)
	case interrupt != nil && c.standing.number > old.standing.doubtedUpTo:
		old.standing.doubtedUpTo = o.joined
		(*interrupt)()
	}
}

// add returns the ID of a new running change. The caller holds mu.
func (o *order) add(c *conn, s span) uint64 {
	for _, m := range o.members {
		if pause := m.standing.pauseFor(c.standing.number); m != c && pause > 0 {
			m.standing.contested.add(s)
			m.standing.pause = max(m.standing.pause, pause)
		}
	}
	o.begun++
	o.running = append(o.running, change{span: s, id: o.begun, conn: c})
	return o.begun
}

// obstacle returns the last change that c's change id must wait for, or nil. The caller holds mu.
func (o *order) obstacle(c *conn, s span, id uint64) *change {
	for i := len(o.running) - 1; i >= 0; i-- {
		if other := &o.running[i]; other.id < id && other.conn != c && other.overlaps(s) {
			return other
		}
	}
	return nil
}

func (o *order) finish(id uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.IndexFunc(o.running, func(c change) bool { return c.id == id })
	if done := o.running[i].done; done != nil {
		close(done)
	}
	o.running = slices.Delete(o.running, i, i+1)
}
