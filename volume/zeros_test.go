package volume

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/store/mem"
)

func expectLive(t *testing.T, c *Catalog, name string, blocks int64) {
	t.Helper()
	if got := info(t, c, name).LiveBytes; got != blocks*BlockSize {
		t.Fatalf("%s has %d live bytes, want %d blocks", name, got, blocks)
	}
}

// writeZeros zeroes a volume from an offset on, in writes of one size.
func writeZeros(t *testing.T, v *Volume, off, step int64, commit bool) {
	t.Helper()
	for ; off < v.Size(); off += step {
		length := min(step, v.Size()-off)
		must(t, op{off, length, fill(0, length)}.onVolume(v))
		if commit {
			must(t, v.Commit())
		}
	}
	must(t, v.Commit())
}

func TestWrittenZerosTakeNoRoom(t *testing.T) {
	const size = 2<<20 + 777
	for _, step := range []int64{512, BlockSize, 5000, 1 << 20, size} {
		for _, commit := range []bool{false, true} {
			t.Run(fmt.Sprint(step, commit), func(t *testing.T) {
				s := mem.New(1)
				c := open(t, s)
				defer closeCatalog(t, c)
				v := create(t, c, "v", size)
				writeZeros(t, v, 1, step, commit)
				drain(t, v)
				if stats, stored := c.Stats(), info(t, c, "v").StoredBytes; stats.WriteCacheBytes != 0 || stats.LogWrittenBytes+stats.DataWrittenBytes != 0 {
					t.Fatalf("zeros over holes stored %d bytes: %+v", stored, stats)
				}

				write(t, v, fill(1, size), 0)
				drain(t, v)
				writeZeros(t, v, 1, step, commit && step >= BlockSize)
				expectLive(t, c, "v", 1)
				after := open(t, s.Crash())
				defer closeCatalog(t, after)
				holds(t, after, "v", append([]byte{1}, fill(0, size-1)...))
				expectLive(t, after, "v", 1)
			})
		}
	}
}

func TestZerosHideOlderDataAndCountAsChanges(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	old := slices.Concat(fill(1, 4*BlockSize), fill(0, 4*BlockSize))
	write(t, create(t, c, "base", 8*BlockSize), old, 0)
	snap(t, c, "base@s")
	must(t, c.Clone("base@s", "clone"))
	mixed := slices.Concat(fill(2, BlockSize), fill(0, 2*BlockSize), fill(2, 1), fill(0, 5*BlockSize-1))
	for _, name := range []string{"base", "clone"} {
		snap(t, c, name+"@old")
		v := attach(t, c, name)
		write(t, v, mixed, 0)
		changes, err := v.ChangesSince("old")
		must(t, err)
		if n, changed, err := changes.Extent(0, v.Size()); n != 4*BlockSize || !changed || err != nil {
			t.Errorf("%s: %d bytes changed: %v, %v", name, n, changed, err)
		}
		snap(t, c, name+"@new")
		var diff []Change
		must(t, c.Diff(name+"@old", name+"@new", func(c Change) bool {
			diff = append(diff, c)
			return true
		}))
		if want := []Change{{Range{0, BlockSize}, false}, {Range{BlockSize, 2 * BlockSize}, true}, {Range{3 * BlockSize, BlockSize}, false}}; !slices.Equal(diff, want) {
			t.Errorf("%s: the diff is %v", name, diff)
		}
		must(t, c.Compact(t.Context(), name, nil))
		expectLive(t, c, name, 2)
		holds(t, c, name, mixed)
		holds(t, c, name+"@old", old)
	}
}

func TestReceivedZerosTakeNoRoom(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	var since *backup.Snapshot
	for i, content := range [][]byte{
		slices.Concat(fill(1, BlockSize), fill(0, 2*BlockSize+5)),
		slices.Concat(fill(0, BlockSize), fill(2, BlockSize), fill(0, BlockSize+5)),
	} {
		var stream bytes.Buffer
		s := &backup.Snapshot{Name: fmt.Sprint("s", i), ID: fmt.Sprint("id", i)}
		w, err := backup.NewWriter(&stream, backup.Header{SizeBytes: int64(len(content)), Snapshot: s, Since: since})
		must(t, err)
		must(t, errors.Join(w.Data(0, content), w.Close(), errorOf(c.Receive(t.Context(), "v", &stream, ReceiveOptions{}))))
		expectLive(t, c, "v", 1)
		holds(t, c, "v", content)
		since = s
	}
}

func TestAFullStoreTakesZerosAndThenWrites(t *testing.T) {
	c, v, _ := filled(t)
	snap(t, c, "v@all") // so that the zeros free nothing yet
	writeZeros(t, v, 100, 1<<20, false)
	expectLive(t, c, "v", 1)
	must(t, c.DeleteSnapshot("v@all"))
	eventually(t, "writes to resume", func() bool { return errorOf(v.WriteAt(fill(2, 8<<20), 40<<20)) == nil })
	must(t, v.Commit())
}

func TestAllocatedZerosAreStored(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	v := create(t, c, "v", 8*BlockSize)
	must(t, errorOf(v.WriteAllocatedAt(fill(0, 3*BlockSize), 100)))
	drain(t, v)
	expectLive(t, c, "v", 4)
	holds(t, c, "v", fill(0, v.Size()))
}

// BenchmarkCachedWrite measures the write path alone, as its few blocks never fill a generation.
func BenchmarkCachedWrite(b *testing.B) {
	for _, sizeBytes := range []int64{512, BlockSize, 256 << 10} {
		b.Run(fmt.Sprint(sizeBytes), func(b *testing.B) {
			c := open(b, mem.New(1))
			defer closeCatalog(b, c)
			v, p := create(b, c, "v", 512<<10), fill(1, sizeBytes)
			b.SetBytes(sizeBytes)
			for off := int64(0); b.Loop(); off = (off + sizeBytes) % v.Size() {
				if !v.TryWriteAt(p, off) {
					b.Fatal("the write has to wait")
				}
			}
		})
	}
}
