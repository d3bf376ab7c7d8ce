package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/snapshot"
)

// expect checks a disk's content, given as the byte that fills each block.
func expect(t testing.TB, d *Disk, want ...byte) {
	t.Helper()
	p := fill(0xee, d.Size())
	must(t, d.Read(p, 0, true))
	var got []byte
	for block := range slices.Chunk(p, blocks.Size) {
		if got = append(got, block[0]); !bytes.Equal(block, fill(block[0], int64(len(block)))) {
			t.Fatalf("block %d of %s is mixed", len(got)-1, d.Name())
		}
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has %v, want %v", d.Name(), got, want)
	}
}

func ofBlocks(n uint64) snapshot.Branch { return snapshot.Branch{SizeBytes: blocks.Bytes(n)} }

// crashed opens a volume as a power loss would leave it.
func (r *rig) crashed(name string) *Disk { return newRig(r.T, r.store.Crash()).open(name) }

func (r *rig) snapshot(d *Disk, name string) snapshot.Snapshot {
	r.Helper()
	s, err := d.AddSnapshot(snapshot.Snapshot{Name: name})
	must(r, err)
	return s
}

func (r *rig) openSnapshot(d *Disk, s snapshot.Snapshot) *Disk {
	r.Helper()
	opened, err := OpenSnapshot(d.Name(), d.Meta(), s, r.shared, &Traffic{})
	must(r, err)
	r.closeLater(opened)
	return opened
}

// files returns the paths in the store that end so, in order.
func (r *rig) files(end string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.store.Files())), func(path string) bool { return !strings.HasSuffix(path, end) })
}

func TestTheCacheOverlaysTheIndexAndACommitSurvivesACrash(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(5))
	r.write(d, 1, 0, 3)
	must(t, d.Drain())
	r.write(d, 2, 2, 2)
	must(t, errors.Join(d.Trim(0, blocks.Size), d.Commit()))
	expect(t, d, 0, 1, 2, 2, 0)
	for first, want := range map[uint64]int64{0: -1, 1: 3, 4: -1} { // blocks in the extent, negative for a hole
		n, allocated, err := d.Extent(blocks.Bytes(first), d.Size()-blocks.Bytes(first))
		if must(t, err); n != max(want, -want)*blocks.Size || allocated != (want > 0) {
			t.Errorf("at block %d, %d bytes are allocated: %v", first, n, allocated)
		}
	}
	if live := d.Describe().LiveBytes; live != 3*blocks.Size {
		t.Errorf("%d bytes are live", live)
	}
	r.write(d, 3, 0, 5)
	expect(t, r.crashed("v"), 0, 1, 2, 2, 0)
}

func TestASealedDiskHasNoLogAndNoOpenFileAndGoesOn(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(2))
	for b := range byte(2) {
		r.write(d, b+1, 0, 1)
		must(t, d.Commit())
		r.write(d, b+1, 1, 1)
		must(t, d.Seal())
		open := slices.ContainsFunc(d.set.Files(), func(f fileset.Info) bool { return f.Open })
		if logs, cached := r.files(".log"), r.shared.WriteCache.UsedBytes(); open || len(logs) > 0 || cached > 0 {
			t.Fatalf("there are the logs %v and %d cached bytes, and open is %v", logs, cached, open)
		}
		expect(t, d, b+1, b+1)
		expect(t, r.crashed("v"), b+1, b+1)
	}
	r.store.SetHook(func(o mem.Op) error {
		t.Errorf("sealing it again did %v", o)
		return nil
	})
	must(t, d.Seal())
	r.store.SetHook(nil)
}

func TestAClosedDiskKeepsWhatItIsToldToAndTakesNothing(t *testing.T) {
	for keep, want := range map[bool]byte{true: 1, false: 0} {
		r := newRig(t, mem.New(1))
		d, p := r.create("v", ofBlocks(1)), fill(2, blocks.Size)
		r.write(d, 1, 0, 1)
		must(t, d.Close(keep))
		_, _, extentErr := d.Extent(0, 1)
		for i, err := range []error{d.Write(p, 0, true), d.Trim(0, blocks.Size), d.Read(p, 0, true), d.Commit(), d.Seal(), d.Prefetch(0, 1), extentErr} {
			if !errors.Is(err, ErrClosed) {
				t.Errorf("request %d gave %v", i, err)
			}
		}
		expect(t, r.crashed("v"), want)
	}
}

// Each write fills the whole disk, while generations are installed and files are compacted.
func TestAReadAndASnapshotSeeOneInstant(t *testing.T) {
	const count = 8
	r := newRig(t, mem.New(1))
	r.shared.WriteCache.GenerationBlocks, r.shared.Compaction.FileBytes = count, 100<<10
	d := r.create("v", ofBlocks(count))
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	client := func(request func(p []byte, i byte) error) {
		clients.Go(func() {
			for p, i := make([]byte, d.Size()), byte(0); ctx.Err() == nil; i++ {
				if err := request(p, i); err != nil || !bytes.Equal(p, fill(p[0], d.Size())) {
					t.Errorf("a request gave %v, or a mix of writes", err)
					return
				}
				runtime.Gosched()
			}
		})
	}
	client(func(_ []byte, i byte) error { return d.Write(fill(i, d.Size()), 0, true) })
	client(func(p []byte, _ byte) error { return d.Read(p, 0, true) })
	for i := range 30 {
		s, p := r.snapshot(d, fmt.Sprint(i)), make([]byte, 1)
		must(t, r.openSnapshot(d, s).Read(p, 0, true))
		must(t, errors.Join(d.Seal(), d.compactor.Compact(ctx, nil)))
		expect(t, r.openSnapshot(d, s), fill(p[0], count)...)
	}
}

func TestSnapshotsAndClonesKeepTheirStatesThroughCompaction(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(4))
	r.write(d, 1, 0, 4)
	a := r.snapshot(d, "a")
	r.write(d, 2, 0, 3)
	b := r.snapshot(d, "b")
	r.write(d, 3, 0, 1)
	_, unique, err := d.Snapshots(t.Context())
	if must(t, err); !slices.Equal(unique, []int64{3 * blocks.Size, blocks.Size}) {
		t.Errorf("the snapshots alone keep %v bytes", unique)
	}
	older := r.openSnapshot(d, a)
	must(t, older.Close(false))
	if got := slices.Collect(r.openSnapshot(d, b).Diff(older)); !slices.Equal(got, []Change{{Range: Range{0, 3 * blocks.Size}}}) {
		t.Errorf("they differ in %v", got)
	}

	pin := snapshot.Pin{ID: "pin", Volume: "w", Seq: b.Seq}
	must(t, d.AddPin(pin))
	clone := r.create("w", snapshot.Branch{SizeBytes: d.Size(), Base: &snapshot.Base{Volume: "v", Seq: b.Seq, Pin: pin.ID, Snapshot: "b", Depth: 1}})
	r.write(clone, 4, 1, 1)
	before := r.files(".data")
	must(t, errors.Join(d.DeleteSnapshot("a"), d.DeleteSnapshot("b"), d.Seal(), d.compactor.Compact(t.Context(), nil)))
	if slices.Contains(r.files(".data"), before[0]) {
		t.Error("the file has not been replaced")
	}
	clone.FollowCompacted(func(string) *Disk { return d })
	expect(t, clone, 2, 4, 2, 1)
	expect(t, d, 3, 2, 2, 1)
	if u := d.Describe().Usage; u.SnapshotBytes != blocks.Size || u.LentBytes != blocks.Size {
		t.Errorf("with a block kept for the clone, the usage is %+v", u)
	}
	pinned := d.Describe().StoredBytes
	must(t, errors.Join(d.RemovePins([]snapshot.Pin{pin}), d.compactor.Compact(t.Context(), nil)))
	if stored := d.Describe().StoredBytes; stored > pinned-blocks.Size {
		t.Errorf("it takes %d bytes with the pin, and %d without", pinned, stored)
	}
}

func TestAFailedEditChangesNothing(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(1))
	r.once("sync", ".manifest", func() error { return errInjected })
	err := d.Configure(func(m *Meta) error { m.Owner, m.History.Window = "ann", time.Hour; return nil })
	if m := d.Meta(); !errors.Is(err, errInjected) || m.Owner != "" || m.History.Window != 0 {
		t.Fatalf("%v, and the meta is %+v", err, m)
	}
	r.write(d, 1, 0, 1)
	if must(t, d.Commit()); len(r.files(".log")) != 1 {
		t.Error("a commit is treated as if history were kept")
	}
}

func TestSpaceThatWasCutOffComesBackAsZeros(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(3))
	r.write(d, 1, 0, 3)
	epoch := d.Meta().Epoch
	must(t, d.Resize(blocks.Size))
	if err := d.Write([]byte{1}, blocks.Size, true); !errors.Is(err, blocks.ErrOutOfRange) || d.Meta().Epoch == epoch {
		t.Errorf("a write beyond the end gave %v, or the epoch is the same", err)
	}
	must(t, d.Resize(4*blocks.Size))
	expect(t, d, 1, 0, 0, 0)
	expect(t, r.crashed("v"), 1, 0, 0, 0)
}

func TestAManifestDescribesAVolumeAsItsDiskDid(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(4))
	must(t, d.Configure(func(m *Meta) error { m.Owner, m.Grants = "ann", map[string]int{"bob": 1}; return nil }))
	r.write(d, 1, 0, 3)
	r.snapshot(d, "s")
	r.write(d, 2, 0, 1)
	must(t, errors.Join(d.Seal(), d.compactor.Compact(t.Context(), nil)))
	was := d.Describe()
	must(t, d.Close(true))
	p, err := fileset.Peek(r.shared.Dir("v"))
	must(t, err)
	m, err := DecodeMeta(p.Meta)
	must(t, err)
	for _, is := range []Description{was, m.Describe(p)} {
		if is.LiveBytes != 3*blocks.Size || is.Usage.SnapshotBytes != blocks.Size || is.StoredBytes != was.StoredBytes || is.Grants["bob"] != 1 || len(is.Snapshots) != 1 {
			t.Errorf("%+v", is)
		}
	}
}

func TestDamageIsReportedUntilItIsOverwrittenAndTheRestIsSalvaged(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(3))
	for b := range byte(3) {
		r.write(d, b+1, uint64(b), 1)
	}
	must(t, d.Seal())
	r.store.Damage(r.files(".data")[0], func(p []byte) []byte {
		p[bytes.Index(p, fill(2, blocks.Size))+9]++
		return p
	})
	bad := []Range{{blocks.Size, blocks.Size}}
	found, err := Check(t.Context(), r.shared.Dir, "v", true, nil)
	must(t, err)
	d.Record(found)
	if about := d.Describe(); about.LastCheck.OK() || !slices.Equal(about.Damaged, bad) || !about.Scrubbed.IsZero() {
		t.Errorf("after a check, %+v", about)
	}
	if err := d.Read(make([]byte, 1), blocks.Size, true); !errors.Is(err, datafile.ErrDamaged) {
		t.Errorf("a read gave %v", err)
	}
	image := make(memoryImage, d.Size())
	copied, err := Salvage(t.Context(), r.shared, "v", func(Meta) (uint64, error) { return snapshot.Open, nil }, image, nil)
	if must(t, err); !slices.Equal(copied.Damaged, bad) || !bytes.Equal(image, slices.Concat(fill(1, blocks.Size), fill(0, blocks.Size), fill(3, blocks.Size))) {
		t.Errorf("salvage gave %+v, or a wrong image", copied)
	}
	if r.write(d, 4, 1, 1); len(d.Describe().Damaged) > 0 {
		t.Error("what has been overwritten is still called damaged")
	}
	if _, err := Check(t.Context(), r.shared.Dir, "none", false, nil); !errors.Is(err, fileset.ErrAbsent) {
		t.Errorf("a check of nothing gave %v", err)
	}
}

type memoryImage []byte

func (m memoryImage) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:], p), nil }

func TestAStreamCountsOnlyOnceItIsCommitted(t *testing.T) {
	r := newRig(t, mem.New(1))
	d := r.create("v", ofBlocks(2))
	header := backup.Header{SizeBytes: d.Size(), Snapshot: &backup.Snapshot{Name: "s", ID: "id", Time: time.Now()}}
	var sent bytes.Buffer
	w, err := backup.NewWriter(&sent, header)
	must(t, err)
	must(t, errors.Join(w.Data(blocks.Size, fill(7, blocks.Size)), w.Close()))
	stage := func() *Reception {
		stream, err := backup.NewReader(bytes.NewReader(sent.Bytes()))
		must(t, err)
		in := d.Receive()
		if n, err := in.Fill(t.Context(), stream, 0); err != nil || n != blocks.Size || d.Receive() != nil {
			t.Fatalf("%d bytes were staged with %v, or a second reception began", n, err)
		}
		expect(t, r.crashed("v"), 0, 0)
		return in
	}
	if stage().Close(); d.Receiving() || len(r.files(".data")) > 0 {
		t.Errorf("a reception that was given up has left %v", r.files(".data"))
	}
	in := stage()
	current, err := in.Commit(t.Context(), header, 0, true, nil)
	if in.Close(); err != nil || !current {
		t.Fatalf("%v, and current is %v", err, current)
	}
	if err := d.Write([]byte{1}, 0, true); !errors.Is(err, ErrClosed) {
		t.Errorf("a late write gave %v", err)
	}
	must(t, d.Close(true))
	d = r.open("v")
	expect(t, d, 0, 7)
	expect(t, r.openSnapshot(d, d.Meta().Snapshots[0]), 0, 7)
}
