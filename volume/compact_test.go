package volume

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/varve-storage/varve/internal/readcache"
	"github.com/varve-storage/varve/internal/store/mem"
)

func overwrite(t *testing.T, v *Volume, rng *rand.Rand, model []byte, writes int) {
	t.Helper()
	for i := range writes {
		o := op{rng.Int64N(v.Size()/BlockSize) * BlockSize, BlockSize, fill(byte(1+i%255), BlockSize)}
		must(t, o.onVolume(v))
		o.onModel(model)
	}
	must(t, v.Commit())
}

func TestSpaceComesBackWithNoCommandAndNoClient(t *testing.T) {
	const size = 4 << 20
	rng := rand.New(rand.NewPCG(*firstSeed, 0))
	t.Logf("seed %d", *firstSeed)
	s := mem.New(1)
	c := open(t, s, restless, func(s *shared) { s.Compaction.FileBytes, s.WriteCache.GenerationBlocks = 512<<10, 64 })
	defer closeCatalog(t, c)
	shrinksTo := func(bytes int64) {
		t.Helper()
		eventually(t, "space to come back", func() bool {
			var stored int64
			for path, size := range s.Files() {
				if !strings.HasSuffix(path, ".log") {
					stored += size
				}
			}
			return stored <= bytes+300<<10
		})
	}
	v, model := create(t, c, "v", size), fill(1, size)
	write(t, v, model, 0)
	snap(t, c, "v@old")
	must(t, c.Clone("v@old", "clone"))
	overwrite(t, v, rng, model, 10*size/BlockSize)
	shrinksTo(2 * size * 3 / 2)
	must(t, c.Compact(t.Context(), "v", nil))
	shrinksTo(2 * size * 11 / 10)
	expect(t, v, 0, model)

	must(t, errors.Join(v.Trim(0, size), v.Close(), c.DeleteSnapshot("v@old")))
	drain(t, v)
	shrinksTo(size * 3 / 2)
	holds(t, c, "clone", fill(1, size))
	must(t, c.Delete("clone"))
	shrinksTo(0)
	holds(t, c, "v", make([]byte, size))
}

func TestReadsRaceCompaction(t *testing.T) {
	const size = 64 * BlockSize
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		c := open(t, mem.New(seed), tiny, restless, func(s *shared) { s.ReadCache = readcache.New(0) })
		defer closeCatalog(t, c)
		v := create(t, c, "v", 2*size)
		// The readers' half never changes, but it shares each file with the half that does.
		fixed := make([]byte, size)
		for i := range int64(size / BlockSize) {
			write(t, v, fill(byte(i+1), BlockSize), i*BlockSize)
			write(t, v, fill(0xff, BlockSize), size+i*BlockSize)
			copy(fixed[i*BlockSize:], fill(byte(i+1), BlockSize))
		}
		drain(t, v)
		must(t, v.Trim(size, size))
		snap(t, c, "v@s")
		must(t, c.Clone("v@s", "clone"))
		var stop atomic.Bool
		var readers sync.WaitGroup
		for _, name := range []string{"v", "v@s", "clone"} {
			reader := attach(t, c, name)
			readers.Go(func() {
				for got := make([]byte, size); !stop.Load(); {
					if _, err := reader.ReadAt(got, 0); err != nil || !bytes.Equal(got, fixed) {
						t.Errorf("%s: wrong data, or %v", name, err)
						return
					}
				}
			})
		}
		eventually(t, "much to be rewritten", func() bool {
			write(t, v, fill(9, 8*BlockSize), size+rng.Int64N(size/BlockSize-8)*BlockSize)
			must(t, c.Compact(t.Context(), "v", nil))
			return c.Stats().CompactionWrittenBytes >= 4*size
		})
		stop.Store(true)
		if readers.Wait(); c.Stats().DamagedReads > 0 {
			t.Errorf("%+v", c.Stats())
		}
	})
}

func TestCompactionKeepsDamageMarked(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	v := create(t, c, "v", 8*BlockSize)
	write(t, v, fill(1, 8*BlockSize), 0)
	drain(t, v)
	write(t, v, fill(2, BlockSize), BlockSize)
	drain(t, v)
	must(t, v.Trim(4*BlockSize, 4*BlockSize))
	before := s.Files()
	for path := range before {
		if strings.HasSuffix(path, ".data") {
			s.Damage(path, func(p []byte) []byte { return flip(int64(bytes.Index(p, fill(2, 64))) + 99)(p) })
		}
	}
	must(t, c.Compact(t.Context(), "v", nil))
	if got := info(t, c, "v").Damaged; c.Stats().CompactionWrittenBytes == 0 || !slices.Equal(got, []Range{{BlockSize, BlockSize}}) {
		t.Fatalf("damaged ranges: %v", got)
	}
	closeCatalog(t, c)
	model := slices.Concat(fill(1, BlockSize), fill(2, BlockSize), fill(1, 2*BlockSize), fill(0, 4*BlockSize))
	if damaged := checkNeverWrong(t, s.Crash(), model, "compacted"); damaged != 1 {
		t.Fatalf("%d blocks are damaged", damaged)
	}
}

// filled returns a volume that has filled its store, and how much it holds.
func filled(t *testing.T) (c *Catalog, v *Volume, written int64) {
	s := mem.New(1)
	s.SetCapacity(32 << 20)
	c = open(t, s)
	t.Cleanup(func() { closeCatalog(t, c) })
	v = create(t, c, "v", 64<<20)
	var err error
	for ; err == nil; written += 64 << 10 {
		_, err = v.WriteAt(fill(1, 64<<10), written)
	}
	if written -= 64 << 10; !errors.Is(err, ErrNoSpace) || written < 24<<20 || !errors.Is(info(t, c, "v").Err, ErrNoSpace) {
		t.Fatalf("after %d bytes: %v", written, err)
	}
	must(t, v.Commit())
	return c, v, written
}

func TestAFullStoreTakesTrimsAndThenWrites(t *testing.T) {
	c, v, written := filled(t)
	for off := int64(0); off < written; off += 64 << 10 { // no file is left empty
		must(t, v.Trim(off, 32<<10))
	}
	write(t, v, fill(2, 8<<20), 40<<20)
	must(t, errors.Join(v.Commit(), info(t, c, "v").Err))
	expect(t, v, written-64<<10, append(fill(0, 32<<10), fill(1, 32<<10)...))
}

func TestTrimsThatFreeNothingLeaveAFullStoreItsReserve(t *testing.T) {
	for _, each := range []struct{ length, commitEvery int64 }{{512, 1}, {512, 1 << 20}, {BlockSize, 1}} {
		length := each.length
		c, v, written := filled(t)
		snap(t, c, "v@all")
		for off := int64(0); off < written; off += 2 * BlockSize {
			err := v.Trim(off, length)
			if length < BlockSize && errors.Is(err, ErrNoSpace) {
				break
			}
			if must(t, err); off/(2*BlockSize)%each.commitEvery == 0 {
				must(t, v.Commit())
			}
		}
		must(t, v.Commit())
		if usage, _ := c.shared.Node.Usage(); usage.FreeBytes < usage.TotalBytes/16 && each.commitEvery > 1 {
			t.Errorf("%d bytes are left", usage.FreeBytes)
		}
		must(t, errors.Join(c.DeleteSnapshot("v@all"), v.Trim(written/2, 16<<20), v.Commit()))
		eventually(t, "writes to resume", func() bool { return errorOf(v.WriteAt(fill(2, 8<<20), 40<<20)) == nil })
		must(t, v.Commit())
		expect(t, v, 0, append(fill(0, length), fill(1, 2*BlockSize-length)...))
	}
}

func TestAnUnreadableFileGoesOnceItIsOverwritten(t *testing.T) {
	const size = 400 << 10
	s := mem.New(1)
	c := open(t, s, restless)
	v := create(t, c, "v", size)
	write(t, v, fill(1, size), 0)
	drain(t, v)
	must(t, v.disk.Seal())
	path, _ := only(t, s, ".data")
	s.Damage(path, func(p []byte) []byte { return p[:100] })
	must(t, v.Trim(0, BlockSize)) // which calls for a census
	write(t, v, fill(2, size), 0)
	drain(t, v)
	eventually(t, "the file to go", func() bool { return s.Files()[path] == 0 })
	closeCatalog(t, c)
	c = open(t, s.Kill())
	defer closeCatalog(t, c)
	holds(t, c, "v", fill(2, size))
}

func TestWhatASnapshotsOwnCommitOverwritesComesBack(t *testing.T) {
	const size, count = 512 << 10, 10
	c := open(t, mem.New(1), restless)
	defer closeCatalog(t, c)
	v := create(t, c, "v", size)
	for i := range count {
		write(t, v, fill(1, size), 0)
		drain(t, v)
		write(t, v, fill(2, size), 0)
		snap(t, c, fmt.Sprint("v@s", i))
	}
	eventually(t, "the space to come back", func() bool {
		got := info(t, c, "v")
		return got.SnapshotBytes == (count-1)*size && got.StoredBytes < count*size*8/5
	})
}
