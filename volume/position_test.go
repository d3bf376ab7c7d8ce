package volume

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

func reached(v *Volume, earlier Position) bool {
	return slices.ContainsFunc(v.Positions(), func(p Position) bool { return p.Term == earlier.Term && p.Seq >= earlier.Seq })
}

// commitSome makes one commit, to the log or to a data file, and returns the position after it.
func commitSome(t *testing.T, v *Volume, rng *rand.Rand) Position {
	t.Helper()
	write(t, v, fill(byte(1+rng.IntN(255)), BlockSize), rng.Int64N(4)*BlockSize)
	if rng.IntN(3) == 0 {
		drain(t, v)
	}
	must(t, v.Commit())
	positions := v.Positions()
	return positions[len(positions)-1]
}

func TestAPositionOutlastsRestartsAndCompaction(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s)
		v := create(t, c, "v", 4*BlockSize)
		position := v.Positions()[0]
		for round := range 60 {
			if rng.IntN(4) == 0 {
				position = commitSome(t, v, rng)
				must(t, c.Compact(t.Context(), "v", nil))
			} else if rng.IntN(3) == 0 {
				position = commitSome(t, v, rng)
			}
			killed := s.Kill()
			closeCatalog(t, c)
			s = []*mem.Store{killed, s.Kill()}[rng.IntN(2)] // killed, or stopped cleanly
			c = open(t, s)
			if v = attach(t, c, "v"); !reached(v, position) || len(v.Positions()) > 16 {
				t.Fatalf("round %d: after %v the positions are %v", round, position, v.Positions())
			}
		}
		closeCatalog(t, c)
	})
}

func TestAnOlderCopyNeverReachesALaterPosition(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s)
		v := create(t, c, "v", 4*BlockSize)
		copied := commitSome(t, v, rng)
		older := s.Kill()
		if rng.IntN(2) == 0 { // the copy is of a stopped server
			closeCatalog(t, c)
			older, c = s.Kill(), open(t, s.Kill())
			v = attach(t, c, "v")
		}
		later := commitSome(t, v, rng)
		closeCatalog(t, c)

		// Other clients take the copy's sequence numbers past the later position.
		for range 4 {
			c = open(t, older)
			v = attach(t, c, "v")
			for range 3 {
				if !reached(v, copied) || reached(v, later) {
					t.Fatalf("a copy at %v has the positions %v; the original reached %v", copied, v.Positions(), later)
				}
				commitSome(t, v, rng)
			}
			older = older.Kill()
			closeCatalog(t, c)
		}
	})
}
