package disk

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/readcache"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/testenv"
)

var (
	firstSeed = flag.Uint64("seed", 1, "first seed of the random test")
	seedCount = flag.Uint64("seeds", testenv.Size[uint64](2, 20), "how many seeds the random test runs")
)

func TestARequestThatReadsWhileTheDiskIsClosedSaysSo(t *testing.T) {
	for name, request := range map[string]func(*Disk) error{
		"read":  func(d *Disk) error { return d.Read(make([]byte, 1), 1, true) },
		"write": func(d *Disk) error { return d.Write([]byte{2}, 1, true) },
		"trim":  func(d *Disk) error { return d.Trim(1, 1) },
	} {
		r := newRig(t, mem.New(1))
		d := r.create("v", ofBlocks(1))
		r.write(d, 1, 0, 1)
		must(t, d.Drain())
		// A file in memory can still be read when it is closed, so this one is emptied.
		r.store.Damage(r.files(".data")[0], func([]byte) []byte { return nil })
		r.once("read", ".data", func() error {
			must(t, d.Close(true))
			d.set.Close()
			return errInjected
		})
		if err := request(d); !errors.Is(err, ErrClosed) {
			t.Errorf("a %s gave %v", name, err)
		}
	}
}

// Each client has its own part of every block, so a merge with stale content undoes another's change.
func TestChangesToPartsOfBlocksAreNeverUndone(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { shareBlocks(t, seed) })
	}
}

func shareBlocks(t *testing.T, seed uint64) {
	const count, clients, partBytes = 12, 4, blocks.Size / 4
	r := newRig(t, mem.New(seed))
	r.shared.WriteCache.GenerationBlocks, r.shared.Compaction.FileBytes, r.shared.ReadCache = 3, 60<<10, readcache.New(0)
	d := r.create("v", ofBlocks(count))
	r.store.SetHook(func(mem.Op) error { runtime.Gosched(); return nil })
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for client := range int64(clients) {
		running.Go(func() {
			var model [count]byte
			for rng, p := rand.New(rand.NewPCG(seed, uint64(client))), make([]byte, partBytes); ctx.Err() == nil; runtime.Gosched() {
				block := rng.Uint64N(count)
				off := blocks.Bytes(block) + client*partBytes
				err := d.Read(p, off, true)
				if err == nil && !bytes.Equal(p, fill(model[block], partBytes)) {
					err = fmt.Errorf("it starts with %d, want %d", p[0], model[block])
				}
				if model[block] = byte(rng.IntN(3) * rng.IntN(100)); model[block] == 0 && rng.IntN(2) == 0 {
					err = errors.Join(err, d.Trim(off, partBytes))
				} else {
					err = errors.Join(err, d.Write(fill(model[block], partBytes), off, true))
				}
				if err != nil {
					t.Errorf("at offset %d: %v", off, err)
					return
				}
			}
		})
	}
	for i := range 20 {
		name := r.snapshot(d, fmt.Sprint(i)).Name
		must(t, errors.Join(d.Resize(d.Size()+100), d.Commit(), d.Seal(), d.compactor.Compact(ctx, nil), d.DeleteSnapshot(name)))
	}
}
