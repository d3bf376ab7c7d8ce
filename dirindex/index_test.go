package dirindex

import (
	"math/rand/v2"
	"reflect"
	"runtime"
	"testing"

	"github.com/varve-storage/varve/datafile"
)

func TestMatchesMap(t *testing.T) {
	const seed, blocks = 1, 3*ChunkBlocks + 17
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	var x Index
	model := map[uint64]Location{}
	for step := range 4000 {
		block := rng.Uint64N(blocks)
		count := 1 + rng.Uint64N(min(blocks-block, []uint64{1, 1, 1, 8, 40, 2000}[rng.IntN(6)]))
		trim := rng.IntN(4) == 0
		at := Location{File: rng.Uint32N(1 << fileBits), Offset: rng.Int64N(1<<24) * datafile.RecordAlignment, Seq: rng.Uint64N(1 << seqBits)}
		var mapped uint64
		next, old := block+count, map[Location]bool{}
		for i := range count {
			if was, ok := model[block+i]; ok {
				mapped, next, old[was] = mapped+1, min(next, block+i), true
			}
			if model[block+i] = at.Skip(i); trim {
				delete(model, block+i)
			}
		}
		if got := x.Count(block, count); got != mapped {
			t.Fatalf("step %d: Count = %d, want %d", step, got, mapped)
		}
		if got := x.Next(block, block+count); got != next {
			t.Fatalf("step %d: Next = %d, want %d", step, got, next)
		}
		replaced := func(l Location, n uint64) {
			for i := range n {
				if !old[l.Skip(i)] {
					t.Fatalf("step %d: %v was not replaced", step, l.Skip(i))
				}
				delete(old, l.Skip(i))
			}
		}
		if trim {
			x.Trim(block, count, replaced)
		} else {
			x.Put(block, count, at, replaced)
		}
		if len(old) > 0 {
			t.Fatalf("step %d: %d records were replaced with no word", step, len(old))
		}
		if x.Blocks() != uint64(len(model)) {
			t.Fatalf("step %d: Blocks = %d, want %d", step, x.Blocks(), len(model))
		}
		for range 50 {
			block := rng.Uint64N(blocks)
			want, ok := model[block]
			got, n := x.Get(block)
			if got != want || ok != (n > 0) || (ok && model[block+n-1] != got.Skip(n-1)) {
				t.Fatalf("step %d: Get(%d) = %v, %d; want %v", step, block, got, n, want)
			}
		}
	}
	if x.Trim(0, 1<<38, nil); len(x.chunks) != 0 || x.Blocks() != 0 {
		t.Fatalf("a trim of everything left %d chunks and %d blocks", len(x.chunks), x.Blocks())
	}
}

func TestLoadingChangesNoResult(t *testing.T) {
	const blocks = 3*ChunkBlocks + 17
	for seed := range uint64(40) {
		var plain, loaded Index
		heard := map[Location]int{}
		count := func(by int) func(Location, uint64) {
			return func(l Location, n uint64) {
				for i := range n {
					heard[l.Skip(i)] += by
				}
			}
		}
		change := func(x *Index, replaced func(Location, uint64)) {
			rng, rarity := rand.New(rand.NewPCG(seed, 0)), 2<<(seed%12)
			for seq := range 100 * (seed + 1) {
				block, most := rng.Uint64N(blocks), 1+seed%shortBlocks
				if rng.IntN(rarity) == 0 {
					most = 2000
				}
				if n := 1 + rng.Uint64N(most); rng.IntN(rarity) == 0 {
					x.Trim(block, n, replaced)
				} else {
					x.Put(block, n, Location{Seq: seq}, replaced)
				}
			}
		}
		change(&plain, count(1))
		loaded.Load(count(-1), func() { change(&loaded, count(-1)) })
		if !reflect.DeepEqual(plain, loaded) {
			t.Fatalf("seed %d: the indexes differ", seed)
		}
		for l, surplus := range heard {
			if surplus != 0 {
				t.Fatalf("seed %d: %v was reported %+d times while loading", seed, l, -surplus)
			}
		}
	}
}

func TestFullyFragmented(t *testing.T) {
	var x Index
	for _, block := range rand.New(rand.NewPCG(1, 0)).Perm(2 * ChunkBlocks) {
		x.Put(uint64(block), 1, Location{Seq: uint64(block)}, nil)
	}
	for block := range uint64(2 * ChunkBlocks) {
		if got, n := x.Get(block); got.Seq != block || n != 1 {
			t.Fatalf("Get(%d) = %v, %d", block, got, n)
		}
	}
}

func heapBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

func BenchmarkMemory(b *testing.B) {
	measure := func(name, unit string, per float64, fill func(*Index)) {
		b.Run(name, func(b *testing.B) {
			var used float64
			for b.Loop() {
				var x Index
				before := heapBytes()
				fill(&x)
				used = heapBytes() - before
				runtime.KeepAlive(&x)
			}
			b.ReportMetric(used/per, unit)
		})
	}
	measure("sequential", "MiB/TiB", 1<<20, func(x *Index) {
		for block := uint64(0); block < 1<<28; block += 8192 {
			x.Put(block, 8192, Location{Seq: block}, nil)
		}
	})
	order := rand.New(rand.NewPCG(1, 0)).Perm(1 << 21)
	measure("fragmented", "B/block", float64(len(order)), func(x *Index) {
		for _, block := range order {
			x.Put(uint64(block), 1, Location{Seq: uint64(block)}, nil)
		}
	})
}
