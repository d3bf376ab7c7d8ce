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

// Flush is Do for a flush. It returns the position that the export has reached, or nil if
// the export has none.
func (c *Conn) Flush() (*Position, error) {
	r := Request{Command: Flush}
	if len(c.Positions) > 0 {
		r.Data = make([]byte, positionBytes)
	}
	if err := c.exchange(r); err != nil || r.Data == nil {
		return nil, err
	}
	return new(parsePosition(r.Data)), nil
}
