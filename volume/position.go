package volume

// Position names one durable state of a volume. A term lasts from one opening of the
// volume to the next and has a random number. Seq rises with each commit.
type Position struct{ Term, Seq uint64 }

// Positions returns how far each of the volume's latest terms got, oldest first, and
// nothing for a snapshot. The last is the present position, which covers every Commit
// that has returned.
//
// A client that reconnects can tell from them whether the store was replaced by an
// older copy, which Epoch does not show. All that was durable at an earlier position
// is still there if its term is listed, with the same Seq or a higher one.
func (v *Volume) Positions() (positions []Position) {
	if v.disk.IsSnapshot() {
		return nil
	}
	for _, p := range v.disk.Set().Positions() {
		positions = append(positions, Position(p))
	}
	return positions
}
