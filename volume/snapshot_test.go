package volume

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store/mem"
)

func snap(t testing.TB, c *Catalog, fullName string) {
	t.Helper()
	must(t, errorOf(c.CreateSnapshot(fullName)))
}

func holds(t *testing.T, c *Catalog, name string, want []byte) {
	t.Helper()
	v := attach(t, c, name)
	if expect(t, v, 0, want); v.Size() != int64(len(want)) {
		t.Fatalf("%s has %d bytes, want %d", name, v.Size(), len(want))
	}
	must(t, v.Close())
}

func TestBadSnapshotRequestsChangeNothing(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	v := create(t, c, "v", 2*BlockSize)
	must(t, c.CreateWith("h", 1, Settings{History: new(time.Hour)}))
	write(t, v, fill(1, 2*BlockSize), 0)
	snap(t, c, "v@s")
	snap, before := attach(t, c, "v@s"), c.Owned()
	for i, test := range []struct{ got, want error }{
		{errorOf(c.CreateSnapshot("v@s")), ErrExists},
		{errorOf(c.CreateSnapshot("v")), ErrInvalid},
		{errorOf(c.CreateSnapshot("v@a@b")), ErrInvalid},
		{errorOf(c.CreateSnapshot("w@s")), ErrNotFound},
		{errorOf(c.CreateSnapshotAt("v@t", time.Now())), ErrInvalid},
		{errorOf(c.CreateSnapshotAt("h@t", time.Now().Add(-time.Minute))), ErrInvalid},
		{errorOf(c.CreateSnapshotAt("h@t", time.Now().Add(time.Minute))), ErrInvalid},
		{errorOf(c.Attach("v@t", "")), ErrNotFound},
		{errorOf(snap.WriteAt([]byte{2}, 0)), ErrReadOnly},
		{snap.Trim(0, 1), ErrReadOnly},
		{c.DeleteSnapshot("v@t"), ErrNotFound},
		{c.DeleteSnapshot("v@s"), ErrAttached},
		{c.Restore("v@s", false), ErrAttached},
		{c.Restore("v@t", true), ErrNotFound},
		{c.Clone("v@s", "h"), ErrExists},
		{c.Clone("v@s", "v"), ErrExists},
		{c.Clone("v@s", "a/b"), ErrInvalid},
		{c.Clone("v@t", "w"), ErrNotFound},
		{c.Diff("v@s", "v@t", nil), ErrNotFound},
		{c.Resize("v", 1, ResizeOptions{Force: true}), ErrInvalid},
		{c.Resize("v", 1, ResizeOptions{Shrink: true}), ErrAttached},
		{c.Resize("v", 0, ResizeOptions{Shrink: true, Force: true}), ErrInvalid},
		{c.Configure("v", Settings{History: new(-time.Second)}), ErrInvalid},
		{c.Configure("v", Settings{Replicas: new(MaxReplicas + 1)}), ErrInvalid},
	} {
		if !errors.Is(test.got, test.want) {
			t.Errorf("case %d: got %v, want %v", i, test.got, test.want)
		}
	}
	if after := c.Owned(); snap.TryWriteAt([]byte{2}, 0) || !reflect.DeepEqual(before, after) {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}
	expect(t, v, 0, fill(1, 2*BlockSize))
}

func TestForceEndsHandles(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	must(t, c.Create("v", 100))
	snap(t, c, "v@s")
	snap := attach(t, c, "v@s")
	for _, change := range []func(force bool) error{
		func(force bool) error { return c.Resize("v", 50, ResizeOptions{Shrink: true, Force: force}) },
		func(force bool) error { return c.Restore("v@s", force) },
	} {
		v, err := c.Attach("v", "the VM")
		must(t, err)
		if err := change(false); err == nil || !strings.Contains(err.Error(), "attached to the VM") {
			t.Fatal(err)
		}
		must(t, change(true))
		if after := attach(t, c, "v"); after.Close() != nil || after.Epoch() == v.Epoch() {
			t.Fatal("the epoch has not changed")
		}
		<-v.Done()
		if _, err := v.WriteAt([]byte{1}, 0); !errors.Is(err, ErrClosed) {
			t.Fatal(err)
		}
		must(t, v.Close())
	}
	holds(t, c, "v", make([]byte, 100))
	expect(t, snap, 0, make([]byte, 100))
}

// The writer fills the blocks in turn with a rising number, so each instant has its own look.
func TestSnapshotsUnderWritesAreInstants(t *testing.T) {
	const blocks = 50
	c := open(t, mem.New(1), tiny, restless)
	defer closeCatalog(t, c)
	v := create(t, c, "v", blocks*BlockSize)
	var written atomic.Int64
	var stop atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		for n := int64(1); !stop.Load(); n++ {
			if _, err := v.WriteAt(fmt.Appendf(nil, "%12d", n), n%blocks*BlockSize); err != nil {
				t.Error(err)
				return
			}
			written.Store(n)
		}
	})
	eventually(t, "a first round of writes", func() bool { return written.Load() > blocks })
	var floors []int64
	for i := range 30 {
		floors = append(floors, written.Load())
		snap(t, c, fmt.Sprint("v@s", i))
	}
	stop.Store(true)
	writer.Wait()
	must(t, c.Compact(t.Context(), "v", nil))
	for i, floor := range floors {
		data, err := content(c, fmt.Sprint("v@s", i))
		must(t, err)
		numbers := make([]int64, blocks)
		for block := range numbers {
			must(t, errorOf(fmt.Sscan(string(data[block*BlockSize:][:12]), &numbers[block])))
		}
		if last := slices.Max(numbers); last < floor || last-slices.Min(numbers) != blocks-1 {
			t.Fatalf("snapshot %d, taken after write %d, holds writes %v", i, floor, numbers)
		}
	}
}

func TestEachSnapshotsOwnSpaceComesBack(t *testing.T) {
	const count, own = 300, 8 * BlockSize
	c := open(t, mem.New(1), restless)
	defer closeCatalog(t, c)
	v := create(t, c, "v", 2*own)
	write(t, v, fill(0xff, own), own)
	for i := range count {
		write(t, v, fill(byte(1+i%255), own), 0)
		snap(t, c, fmt.Sprint("v@s", i))
	}
	must(t, c.Clone("v@s7", "clone"))
	list, err := c.Snapshots(t.Context(), "v")
	must(t, err)
	for i, s := range list {
		want := int64(own)
		if i == 7 || i == count-1 { // the clone, or the volume, sees the same
			want = 0
		}
		if s.Name != fmt.Sprint("v@s", i) || s.UniqueBytes != want || len(list) != count {
			t.Fatalf("snapshot %d of %d is %+v, want %d bytes of its own", i, len(list), s, want)
		}
	}
	must(t, c.Compact(t.Context(), "v", nil))
	before := info(t, c, "v")
	for i := 100; i < 120; i++ {
		must(t, c.DeleteSnapshot(fmt.Sprint("v@s", i)))
	}
	must(t, c.Compact(t.Context(), "v", nil))
	after := info(t, c, "v")
	if before.StoredBytes-after.StoredBytes < 20*own || before.SnapshotBytes != (count-1)*own || after.SnapshotBytes != (count-21)*own {
		t.Fatalf("before: %+v\nafter: %+v", before, after)
	}
	holds(t, c, "v@s99", append(fill(100, own), fill(0xff, own)...))
}

func TestHistoryRewindsCostsAndExpires(t *testing.T) {
	const size = 256 * BlockSize
	c := open(t, mem.New(1), restless)
	defer closeCatalog(t, c)
	must(t, c.CreateWith("v", size, Settings{History: new(time.Hour)}))
	v := attach(t, c, "v")
	var times []time.Time
	for i := range 4 {
		times = append(times, time.Now())
		write(t, v, fill(byte(i+1), size), 0)
		must(t, v.Commit())
	}
	must(t, c.Compact(t.Context(), "v", nil))
	if got := info(t, c, "v"); got.HistoryBytes != 3*size || got.History != time.Hour || got.HistoryStart.After(times[0]) {
		t.Fatalf("%+v", got)
	}
	for i, at := range times {
		must(t, errorOf(c.CreateSnapshotAt("v@then", at)))
		holds(t, c, "v@then", fill(byte(i), size))
		must(t, c.DeleteSnapshot("v@then"))
	}
	must(t, c.Configure("v", Settings{History: new(20 * time.Millisecond)}))
	write(t, v, fill(5, size), 0)
	must(t, errors.Join(v.Commit(), v.Close()))
	eventually(t, "old history to go", func() bool {
		got := info(t, c, "v")
		return got.HistoryBytes == 0 && got.StoredBytes < size*3/2
	})
	if _, err := c.CreateSnapshotAt("v@then", times[3]); !errors.Is(err, ErrInvalid) {
		t.Fatal(err)
	}
}

func TestDiffIsExact(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	v := create(t, c, "v", 1<<40)
	write(t, v, fill(1, 8*BlockSize), 0)
	snap(t, c, "v@a")
	write(t, v, []byte{2}, BlockSize)
	drain(t, v)
	write(t, v, []byte{2}, 2*BlockSize)
	write(t, v, []byte{2}, 100*BlockSize)
	drain(t, v)
	must(t, v.Trim(6*BlockSize, 1<<39))
	snap(t, c, "v@b")
	must(t, c.Clone("v@b", "w"))
	write(t, attach(t, c, "w"), []byte{3}, 1<<40-1)
	snap(t, c, "w@c")
	must(t, c.Restore("v@a", true))
	must(t, c.Resize("v", 100, ResizeOptions{Shrink: true}))
	snap(t, c, "v@cut")
	for pair, want := range map[[2]string][]Change{
		{"v@a", "v@a"}:   nil,
		{"v@a", "v@cut"}: nil,
		{"v@cut", "v@a"}: {{Range{0, 8 * BlockSize}, false}},
		{"v@a", "v@b"}:   {{Range{BlockSize, 2 * BlockSize}, false}, {Range{6 * BlockSize, 2 * BlockSize}, true}},
		{"v@b", "v@a"}:   {{Range{BlockSize, 2 * BlockSize}, false}, {Range{6 * BlockSize, 2 * BlockSize}, false}},
		{"v@b", "w@c"}:   {{Range{1<<40 - BlockSize, BlockSize}, false}},
	} {
		var got []Change
		must(t, c.Diff(pair[0], pair[1], func(c Change) bool { got = append(got, c); return true }))
		if !slices.Equal(got, want) {
			t.Errorf("%v: got %v, want %v", pair, got, want)
		}
	}
}
