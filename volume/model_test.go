package volume

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/local"
	"github.com/varve-storage/varve/internal/store/mem"
)

func TestMatchesModel(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		memory, path := mem.New(seed), t.TempDir()
		reopen := func() store.Store {
			if seed%4 != 0 {
				memory = memory.Kill()
				return memory
			}
			s, err := local.Open(path)
			must(t, err)
			return s
		}
		var tune []func(*shared)
		if seed%3 != 0 {
			tune = append(tune, tiny)
		}
		size := 1<<20 + int64(seed%2)*777
		model := make([]byte, size)
		c := open(t, reopen(), tune...)
		v := create(t, c, "v", size)
		for range 1500 {
			o := randomOp(rng, size)
			switch n := rng.IntN(100); {
			case n < 55:
				must(t, o.onVolume(v))
				o.onModel(model)
			case n < 85:
				want := model[o.off:][:o.length]
				if got := fill(0xee, o.length); v.TryReadAt(got, o.off) && !bytes.Equal(got, want) {
					t.Fatalf("TryReadAt gave wrong data for %d bytes at %d", o.length, o.off)
				}
				expect(t, v, o.off, want)
			case n < 94:
				must(t, v.Commit())
			case n < 96:
				must(t, v.Prefetch(o.off, o.length))
			case n < 99:
				checkAllocation(t, c, v, model)
			default:
				closeCatalog(t, c)
				c = open(t, reopen(), tune...)
				v = attach(t, c, "v")
				expect(t, v, 0, model)
			}
		}
		expect(t, v, 0, model)
		closeCatalog(t, c)
	})
}

// checkAllocation checks that the holes are just the blocks of zeros, and that the rest is what Info calls live.
func checkAllocation(t *testing.T, c *Catalog, v *Volume, model []byte) {
	t.Helper()
	var live int64
	for off := int64(0); off < v.Size(); {
		n, allocated, err := v.Extent(off, v.Size()-off)
		must(t, err)
		if allocated {
			live += (n + BlockSize - 1) &^ (BlockSize - 1)
			if slices.ContainsFunc(slices.Collect(slices.Chunk(model[off:][:n], BlockSize)), blocks.IsZero) {
				t.Fatalf("a block of zeros is stored within %d bytes at %d", n, off)
			}
		} else if !bytes.Equal(model[off:][:n], make([]byte, n)) {
			t.Fatalf("%d bytes at %d hold data and are called a hole", n, off)
		}
		off += n
	}
	info, err := c.Info("v")
	must(t, err)
	if info.LiveBytes != min(live, v.Size()) {
		t.Fatalf("LiveBytes is %d, and the extents add up to %d", info.LiveBytes, live)
	}
}

// Each writer has its own 512-byte parts of the same blocks, on several volumes
// that together want more than the write cache has.
func TestConcurrentWritersShareBlocksAndCache(t *testing.T) {
	const volumes, writers, blocks = 20, 4, 16
	eachSeed(t, func(t *testing.T, seed uint64, _ *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		models := make([][]byte, volumes)
		var wg sync.WaitGroup
		for i := range volumes {
			v := create(t, c, fmt.Sprint("v", i), blocks*BlockSize)
			models[i] = make([]byte, v.Size())
			for w := range writers {
				wg.Go(func() {
					rng := rand.New(rand.NewPCG(seed, uint64(i*writers+w)))
					for step := range 60 {
						off := rng.Int64N(blocks)*BlockSize + int64(w)*512
						got := make([]byte, 512)
						if _, err := v.ReadAt(got, off); err != nil || !bytes.Equal(got, models[i][off:][:512]) {
							t.Errorf("volume %d, offset %d: wrong data, or %v", i, off, err)
						}
						o := op{off, 512, fill(byte(step+1), 512)}
						o.onModel(models[i])
						err := o.onVolume(v)
						if err == nil && (step%7 == 0 || step == 59) {
							err = v.Commit()
						}
						if used := c.Stats().WriteCacheBytes; err != nil || used > MinWriteCacheBytes {
							t.Errorf("error %v, with %d bytes of write cache in use", err, used)
						}
					}
				})
			}
		}
		wg.Wait()
		after := open(t, s.Crash())
		for i, model := range models {
			expect(t, attach(t, after, fmt.Sprint("v", i)), 0, model)
		}
		closeCatalog(t, after)
		closeCatalog(t, c)
	})
}
