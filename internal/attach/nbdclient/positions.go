package nbdclient

import "slices"

const (
	// infoPositions is Varve's own type of information; docs/nbd.md describes it.
	infoPositions = 0x5650
	positionBytes = 16
)

// Position names a durable state of a Varve volume.
type Position struct{ Term, Seq uint64 }

func parsePosition(p []byte) Position {
	return Position{Term: be.Uint64(p), Seq: be.Uint64(p[8:])}
}

// Holds reports whether the export has all that was durable at an earlier position.
func (e Export) Holds(earlier Position) bool {
	return slices.ContainsFunc(e.Positions, func(p Position) bool { return p.Term == earlier.Term && p.Seq >= earlier.Seq })
}

// Flushed returns the position that the latest flush reached, or nil if none is known.
func (c *Conn) Flushed() *Position { return c.flushed.Load() }

// advance is for the goroutine that receives replies, which may come in any order.
func (c *Conn) advance(to Position) {
	if last := c.flushed.Load(); last == nil || to.Seq > last.Seq {
		c.flushed.Store(&to)
	}
}
