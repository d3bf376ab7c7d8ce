package objstore

import "slices"

// maxUnpinnedPieces is the size up to which a reader holds a whole version until it is
// closed. That costs less than pins do, and keeps little space.
const maxUnpinnedPieces = 16

// pin keeps the pieces of a blob that a reader has yet to fetch, so that a slow or ranged
// read of a removed version does not keep the rest of it. The live map's mu guards it.
type pin struct {
	blob     uint64
	from, to uint64 // addresses
	orphaned bool   // the blob has died, so only pins keep its pieces
}

// pinRange trades the content's hold on its record for pins on a range of it.
func (c *content) pinRange(offset, length int64) {
	b, l := c.bucket, c.bucket.live
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.holding {
		return
	}
	for _, s := range c.record.segments() {
		if from, to := max(offset, 0), min(offset+length, s.size); from < to {
			p := &pin{blob: s.blob, from: pieceAddress(s.blob, from/b.pieceBytes), to: pieceAddress(s.blob, (to-1)/b.pieceBytes) + 1}
			c.pins, l.pins[s.blob] = append(c.pins, p), append(l.pins[s.blob], p)
		}
		offset -= s.size
	}
	c.holding = false
	l.dropRecord(c.record)
}

// unpinUpTo lets go of the pieces that come before one in the content, or of all if that
// is not pinned. The caller holds the live map's mu.
func (c *content) unpinUpTo(address uint64) {
	l := c.bucket.live
	for len(c.pins) > 0 {
		p := c.pins[0]
		from, reached := p.from, p.from <= address && address < p.to
		if p.from = p.to; reached {
			p.from = address
		} else if l.pins[p.blob] = slices.DeleteFunc(l.pins[p.blob], func(other *pin) bool { return other == p }); len(l.pins[p.blob]) == 0 {
			delete(l.pins, p.blob)
		}
		if p.orphaned {
			l.dropPieces(p.blob, from, p.from)
		}
		if reached {
			return
		}
		c.pins = c.pins[1:]
	}
}
