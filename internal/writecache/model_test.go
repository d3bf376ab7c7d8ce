package writecache

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/testenv"
)

var (
	firstSeed = flag.Uint64("seed", 1, "first seed of the random test")
	seedCount = flag.Uint64("seeds", testenv.Size[uint64](3, 20), "how many seeds the random test runs")
)

// Reads, stores and appends to the log are slow and fail at random. The cache must always read as
// the model does, and a crash must leave one of the model's states since the last commit.
func TestACacheMatchesTheModelThroughFailures(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { runModel(t, seed) })
		})
	}
}

func runModel(t *testing.T, seed uint64) {
	const size = 24*blocks.Size + 100
	p := newPool(t)
	p.GenerationBlocks, p.MaxLogBlocks, p.LogFileBytes = 12, 6, 16*blocks.Size
	v, rng := newVolume(t, p, size), rand.New(rand.NewPCG(seed, 0))
	faults := map[string]*rand.Rand{} // one for each operation, as those of different kinds overlap
	for i, op := range []string{"read", "store", "log"} {
		faults[op] = rand.New(rand.NewPCG(seed, uint64(i+1)))
	}
	v.fail = func(op string) error {
		time.Sleep(time.Duration(faults[op].Int64N(int64(3 * time.Millisecond))))
		return []error{errInjected, errInjected, store.ErrNoSpace, 15: nil}[faults[op].IntN(16)]
	}
	states, outcomes := [][]byte{make([]byte, size)}, map[string]int{}
	for step := range 600 {
		model, what := slices.Clone(states[len(states)-1]), "commit"
		var err error
		switch n := rng.IntN(12); {
		case n < 8:
			if what, err = "change", changeAtRandom(rng, v, model); err == nil {
				states = append(states, model)
			}
		case n < 10:
			err = v.commit()
		case n == 10:
			what, err = "drain", v.Drain()
		default:
			what = "pause"
			time.Sleep(time.Duration(rng.Int64N(int64(2 * p.MaxAge))))
		}
		switch outcomes[fmt.Sprint(what, " ", err == nil)]++; {
		case err == nil && (what == "commit" || what == "drain"):
			states = states[len(states)-1:]
		case err != nil && !errors.Is(err, errInjected) && !errors.Is(err, store.ErrNoSpace) && !errors.Is(err, ErrWouldWait):
			t.Fatalf("step %d: %s: %v", step, what, err)
		}
		if !bytes.Equal(v.read(), states[len(states)-1]) {
			t.Fatalf("step %d: after a %s that gave %v, the content is wrong", step, what, err)
		}
		left := v.recovered(size)
		if !slices.ContainsFunc(states, func(s []byte) bool { return bytes.Equal(s, left) }) {
			t.Fatalf("step %d: after a %s, a crash leaves none of the %d allowed states", step, what, len(states))
		}
		synctest.Wait()
		checkAllocation(t, v)
	}
	if counts := v.counts(); outcomes["change true"] == 0 || outcomes["change false"] == 0 || outcomes["commit true"] == 0 || counts[0] == 0 || counts[1] == 0 {
		t.Errorf("the test has missed a case: %v, with %v batches", outcomes, counts)
	}
}

// changeAtRandom makes the same write or trim to a volume and to its model.
func changeAtRandom(rng *rand.Rand, v volume, model []byte) error {
	off, length := rng.Int64N(v.Size()), 1+rng.Int64N(5*blocks.Size)
	if rng.IntN(2) == 0 {
		off, length = off-off%blocks.Size, blocks.Bytes(1+rng.Uint64N(5))
	}
	length = min(length, v.Size()-off)
	var p []byte
	if rng.IntN(4) > 0 {
		p = fill(byte(1+rng.IntN(255)), length)
		clear(p[:max(0, rng.Int64N(2*length+1)-length)])
	}
	clear(model[off:][:length])
	copy(model[off:], p)
	return v.Change(p, off, length, []Mode{0, Wait, Wait, Wait | Sparse, Sparse}[rng.IntN(5)])
}

// checkAllocation compares what an overlay says of ranges with what it says of each block.
func checkAllocation(t *testing.T, v volume) {
	t.Helper()
	_, end := blocks.Of(0, v.Size())
	o := v.Lock()
	defer o.Unlock()
	var live uint64
	for block := range end {
		if page, changed := o.Lookup(block); page != nil || (!changed && v.count(block, 1) > 0) {
			live++
			continue
		}
		trimmedTo, written := o.Hole(block, end)
		for next := block + 1; next < written; next++ {
			if page, changed := o.Lookup(next); page != nil || (next < trimmedTo && !changed) {
				t.Fatalf("the hole at %d is trimmed to %d and ends at %d, but block %d is not part of it", block, trimmedTo, written, next)
			}
		}
		if written < end && !o.written(written) {
			t.Fatalf("the hole at %d ends early, at %d", block, written)
		}
	}
	if got := o.Live(v.count(0, end), v.count); got != live {
		t.Fatalf("%d blocks are live, want %d", got, live)
	}
}
