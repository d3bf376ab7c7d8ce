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
//   - A change that overlaps what a newer connection has changed is in conflict. It begins
//     only once its connection has proved to be alive, which is conn.proveAlive.
//
// Each writable export has one order.
type order struct {
	mu      sync.Mutex // guards the rest, and the orderState of each member
	members []*conn
	joined  uint64   // how many have ever been members
	running []change // in the order in which they began
	begun   uint64   // how many have ever run
}

// orderState is what an order knows of one of its connections.
type orderState struct {
	number uint64 // 1 for the first to join
	// replacedFrom is the number of the first member that joined after this connection had sent
	// requests, or 0. A client with several connections opens them all before it uses any, so
	// that member and all later ones may be the client's replacement for this connection.
	replacedFrom uint64
	// provedUpTo is the number of the newest member at the time when this connection was last
	// known to be alive. The changes of newer members count as conflicts.
	provedUpTo uint64
	// behind is 0 unless the connection has fallen behind. Then the changes of all other members
	// count as conflicts, and this is the pause that they call for.
	behind      time.Duration
	conflicts   spans         // the ranges that it may not change without a proof
	pause       time.Duration // how long the client must be quiet for that proof
	proved      time.Duration // when it last began a proof, on the clock of now
	checkedUpTo uint64        // checkStale has interrupted it on behalf of the members up to this number
}

func (s *orderState) replacedBy(number uint64) bool {
	return s.replacedFrom != 0 && number >= s.replacedFrom
}

// pauseFor returns how long the client must be quiet to prove that it is alive, if one of its
// changes overlaps a change by that member. It returns 0 if no proof is needed.
func (s *orderState) pauseFor(number uint64) time.Duration {
	switch {
	case number <= s.provedUpTo:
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
		if m.orderState.replacedFrom == 0 && m.lastActive.Load() != 0 {
			m.orderState.replacedFrom = o.joined
		}
	}
	c.orderState = orderState{number: o.joined, provedUpTo: o.joined}
	o.members = append(o.members, c)
}

// leave reports whether c was the last member.
func (o *order) leave(c *conn) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.members = slices.DeleteFunc(o.members, func(m *conn) bool { return m == c })
	return len(o.members) == 0
}

// fallBehind is called when the server stops hearing from c, or stops reading from it. The client
// may then abandon c without the server noticing, and carry on with a connection that it already
// has, as Linux does after a time-out. So the changes of older members count as conflicts too, and
// a proof needs at least that pause.
func (c *conn) fallBehind(pause time.Duration) {
	if o := c.order; o != nil {
		o.mu.Lock()
		defer o.mu.Unlock()
		if c.orderState.proved == 0 || now()-c.orderState.proved > provedTime {
			c.orderState.behind = max(c.orderState.behind, pause)
		}
	}
}

// tryWrite writes p if neither the order nor the device makes it wait.
func (c *conn) tryWrite(p []byte, off int64) bool {
	o, s := c.order, span{off, off + int64(len(p))}
	o.mu.Lock()
	if c.orderState.conflicts.overlaps(s) || o.blocker(c, s, o.begun+1) != nil {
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
	o, state := c.order, &c.orderState
	o.mu.Lock()
	defer o.mu.Unlock()
	// A proof does not cover a member that joins during it. That can call for a second, but
	// no more, or a series of short connections would hold a living client up for ever.
	for proofs := 0; proofs < 2 && state.conflicts.overlaps(s); proofs++ {
		// A client is likelier to have given up on a slow server, so the pause grows with the time that
		// the last request took. Such a client also notices the pause less.
		pause := max(state.pause, min(time.Duration(c.lastWork.Load()), quietTime))
		state.provedUpTo, state.behind, state.conflicts, state.pause = o.joined, 0, nil, 0
		state.proved = now()
		o.mu.Unlock()
		err = c.proveAlive(pause)
		if o.mu.Lock(); err != nil {
			return 0, err
		}
	}
	return o.add(c, s), nil
}

// apply calls do once the earlier changes that overlap this one have finished, unless the
// connection ends first. Either way the change is over when it returns.
func (c *conn) apply(id uint64, s span, do func() error) error {
	o := c.order
	defer o.finish(id)
	for c.alive.Err() == nil {
		o.mu.Lock()
		earlier := o.blocker(c, s, id)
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
		case <-time.After(c.server.staleTimeout):
			o.checkStale(other, c)
		}
	}
	return c.alive.Err()
}

// checkStale is called when a change of old has held up a change of c for a long time. It acts
// only if c may be the replacement of old. If the client of old has asked to disconnect, old is
// cut off. If old has stopped reading because its queue is full, its end could not be seen, so it
// is interrupted and must prove that it is alive.
func (o *order) checkStale(old, c *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch interrupt := old.blocked.Load(); {
	case !old.orderState.replacedBy(c.orderState.number):
	case old.leaving.Load():
		old.fail(errInTheWay)
	case interrupt != nil && c.orderState.number > old.orderState.checkedUpTo:
		old.orderState.checkedUpTo = o.joined
		(*interrupt)()
	}
}

// add returns the ID of a new running change. The caller holds mu.
func (o *order) add(c *conn, s span) uint64 {
	for _, m := range o.members {
		if pause := m.orderState.pauseFor(c.orderState.number); m != c && pause > 0 {
			m.orderState.conflicts.add(s)
			m.orderState.pause = max(m.orderState.pause, pause)
		}
	}
	o.begun++
	o.running = append(o.running, change{span: s, id: o.begun, conn: c})
	return o.begun
}

// blocker returns the last change that c's change id must wait for, or nil. The caller holds mu.
func (o *order) blocker(c *conn, s span, id uint64) *change {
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
