package blocks

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestASetMatchesABitmap(t *testing.T) {
	const seed, size = 1, 40
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	var set Set
	var model [size + 1]bool
	for range 2000 {
		first, add := rng.Uint64N(size), rng.IntN(2) == 0
		r := Range{first, min(size, first+1+rng.Uint64N(8))}
		if add {
			set.Add(r)
		} else {
			set.Remove(r)
		}
		for block := r.First; block < r.End; block++ {
			model[block] = add
		}
		for block := range uint64(size) {
			wantEnd := block + uint64(slices.Index(model[block:], false))
			if end, ok := set.Covering(block); ok != model[block] || (ok && end != wantEnd) {
				t.Fatalf("block %d of %v gives %d, %v; want %d, %v", block, set, end, ok, wantEnd, model[block])
			}
		}
	}
}

func TestARangeIsSplitAtTheBoundariesOfBlocks(t *testing.T) {
	const off = 2*Size - 10
	p := make([]byte, 10+Size+20)
	if first, end := Of(off, int64(len(p))); first != 1 || end != 4 {
		t.Errorf("it touches the blocks from %d to %d", first, end)
	}
	for block, want := range map[uint64][2]int64{1: {10, Size - 10}, 2: {Size, 0}, 3: {20, 0}} {
		if part, within := Overlap(p, off, block); int64(len(part)) != want[0] || within != want[1] {
			t.Errorf("block %d has %d bytes from byte %d on, want %v", block, len(part), within, want)
		}
	}
	if p[10+Size-1] = 1; CountZeros(p, off) != 30 {
		t.Errorf("%d bytes are in parts that are all zeros, want 30", CountZeros(p, off))
	}
}

func TestARangeMustLieWithinTheVolume(t *testing.T) {
	for r, ok := range map[[2]int64]bool{{0, 100}: true, {100, 0}: true, {1, 100}: false, {-1, 1}: false, {1, -1}: false, {1, 1<<63 - 1}: false} {
		if err := CheckRange(r[0], r[1], 100); errors.Is(err, ErrOutOfRange) == ok {
			t.Errorf("%v gives %v", r, err)
		}
	}
}
