package objstore

import (
	"math/rand/v2"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestACopyOverAllEarlierOnes(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		m := newModel(t, rng, create(t, c, BucketInfo{Name: "b"}))
		backup := s.Kill()
		for night := range 6 {
			for range 20 {
				m.step()
			}
			must(t, c.Compact(background, "b", nil))
			backup = s.Over(backup)
			tried := backup // on every other night, the copy itself is opened
			if night%2 == 0 {
				tried = backup.Kill()
			}
			other := open(t, tried.Shared(), config{})
			m.checkDamaged(find(t, other, "b"))
			if report, err := other.Check(background, "b", nil); err != nil || !report.OK() {
				t.Fatalf("night %d: %+v and %v", night, report, err)
			}
			must(t, other.Close())
		}
	})
}
