package volume

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/testenv"
)

// Each pair of copies is taken at two store operations, with a power loss or without.
func TestAnyCopyOverAnyEarlierOne(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny, restless)
		v := create(t, c, "v", 32*BlockSize)
		var mu sync.Mutex // guards copies
		var copies []*mem.Store
		s.SetHook(func(mem.Op) error {
			mu.Lock()
			defer mu.Unlock()
			copies = append(copies, s.Kill())
			return nil
		})
		for range 60 {
			must(t, errors.Join(randomOp(rng, v.Size()).onVolume(v), v.Commit()))
		}
		closeCatalog(t, c)
		final := s.Kill()
		shown := func(s *mem.Store) ([]byte, error) {
			c := open(t, s)
			defer closeCatalog(t, c)
			return content(c, "v")
		}
		latest, err := shown(final.Kill())
		must(t, err)

		for range testenv.Size(15, 150) {
			j := 1 + rng.IntN(len(copies)-1)
			earlier, later := copies[rng.IntN(j)].Kill(), copies[j]
			if rng.IntN(2) == 0 {
				later = later.Crash()
			}
			want, err := shown(later.Kill())
			must(t, err)
			if got, err := shown(later.Over(earlier)); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("copy %d over an earlier one gave other data, or %v", j, err)
			}

			// With every old file there, an old manifest alone still shows nothing older.
			stale := final.Over(later)
			for path := range final.Files() {
				if strings.HasSuffix(path, ".manifest") && later.Files()[path] == 0 {
					stale.Damage(path, func([]byte) []byte { return nil })
				}
			}
			if got, err := shown(stale); !errors.Is(err, ErrDamaged) && !bytes.Equal(got, latest) {
				t.Fatalf("the manifest of copy %d gave older data, or %v", j, err)
			}
		}
	})
}
