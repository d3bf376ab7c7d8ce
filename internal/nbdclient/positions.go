package nbdclient

import (
	"slices"

	"github.com/varve-storage/varve/internal/nbdproto"
)

// Holds reports whether the export has all that was durable at an earlier position.
func (e Export) Holds(earlier nbdproto.Position) bool {
	return slices.ContainsFunc(e.Positions, func(p nbdproto.Position) bool { return p.Term == earlier.Term && p.Seq >= earlier.Seq })
}

// Flush is Do for a flush. It returns the position that the export has reached, or nil if
// the export has none.
func (c *Conn) Flush() (*nbdproto.Position, error) {
	r := Request{Command: Flush}
	if len(c.Positions) > 0 {
		r.Data = make([]byte, nbdproto.PositionBytes)
	}
	if err := c.exchange(r); err != nil || r.Data == nil {
		return nil, err
	}
	return new(nbdproto.ParsePosition(r.Data)), nil
}
