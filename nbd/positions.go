package nbd

import "slices"

// infoPositions is Varve's own type of information, far from the numbers that the
// specification gives out. A client that asks for it gets the export's positions. If it
// asked with GO, the reply to each successful flush is followed by the latest position.
const infoPositions = 0x5650

// Position names a durable state of a device. Clients use it to notice that a server
// has gone back to an older one.
type Position struct{ Term, Seq uint64 }

// positioned is a device that can name its durable states, the latest last.
type positioned interface{ Positions() []Position }

// positionsOf returns nil for a device that has no positions.
func positionsOf(device Device) []Position {
	if d, ok := device.(positioned); ok {
		return d.Positions()
	}
	return nil
}

// asksForPositions looks through the 16-bit information requests of an option.
func asksForPositions(requests []byte) bool {
	for request := range slices.Chunk(requests, 2) {
		if be.Uint16(request) == infoPositions {
			return true
		}
	}
	return false
}

func appendPositions(p []byte, positions ...Position) []byte {
	for _, position := range positions {
		p = be.AppendUint64(be.AppendUint64(p, position.Term), position.Seq)
	}
	return p
}

// appendFlushed appends the reply to a flush for a client that asked for positions.
func (c *conn) appendFlushed(p []byte, r *request) []byte {
	positions := positionsOf(c.device)
	return appendPositions(appendSimple(p, r, 0), positions[len(positions)-1])
}
