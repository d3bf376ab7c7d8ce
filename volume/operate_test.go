package volume

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/snapshot"
)

func TestUsersGetTheAccessThatTheyHave(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	must(t, c.CreateWith("v", 100, Settings{Owner: new("owner"), Grants: map[string]Access{"reader": ReadAccess, "writer": WriteAccess}}))
	snap(t, c, "v@s")
	handles := map[string]*Volume{}
	for user, want := range map[string]error{"": nil, "owner": nil, "writer": nil, "reader": ErrReadOnly, "stranger": ErrNotFound} {
		v, err := c.AttachAs("v", "", user)
		if handles[user] = v; err == nil {
			_, err = v.WriteAt([]byte{1}, 0)
		}
		names, _ := c.Names(user)
		_, snapErr := c.AttachAs("v@s", "", user)
		if hidden := user == "stranger"; !errors.Is(err, want) || (len(names) == 0) != hidden || (snapErr != nil) != hidden {
			t.Errorf("%q: %v, %v, %v", user, err, names, snapErr)
		}
	}
	must(t, c.Configure("v", Settings{Grants: map[string]Access{"writer": ReadAccess}}))
	c.Disconnect(func(user string) bool { return user == "owner" })
	for user, want := range map[string]error{"": nil, "owner": ErrClosed, "writer": ErrClosed, "reader": nil} {
		if _, err := handles[user].ReadAt([]byte{0}, 0); !errors.Is(err, want) {
			t.Errorf("%q afterwards: %v", user, err)
		}
	}
}

// The clock is simulated, so the times are exact.
func TestLimitsHoldAndChangeWhileAttached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, mem.New(1))
		defer closeCatalog(t, c)
		v := create(t, c, "v", 1<<20)
		for _, test := range []struct {
			iops, bandwidth, length int64
			want                    time.Duration
		}{{100, 0, 512, 2 * time.Second}, {0, 1 << 20, 64 << 10, 12125 * time.Millisecond}, {0, 0, 512, 0}} {
			must(t, c.Configure("v", Settings{IOPS: &test.iops, BandwidthBytesPerSecond: &test.bandwidth}))
			start := time.Now()
			for range 105 {
				must(t, op{0, test.length, fill(1, test.length)}.onVolume(v))
				read(t, v, 0, test.length)
			}
			if took := time.Since(start).Round(time.Millisecond); took != test.want {
				t.Errorf("%+v took %v", test, took)
			}
		}
		must(t, c.Configure("v", Settings{BandwidthBytesPerSecond: new(int64(MinBandwidthBytesPerSecond))}))
		start := time.Now()
		time.AfterFunc(time.Second, func() { must(t, c.Configure("v", Settings{BandwidthBytesPerSecond: new(int64)})) })
		read(t, v, 0, 1<<20)
		if read(t, v, 0, 1<<20); time.Since(start) != time.Second {
			t.Errorf("a waiting read went on after %v", time.Since(start))
		}
	})
}

func TestScheduledSnapshotsKeepTheirNumber(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, mem.New(1), func(s *shared) { s.tick = time.Minute })
		defer closeCatalog(t, c)
		must(t, c.CreateWith("v", 100, Settings{SnapshotEvery: new(time.Hour), SnapshotsKept: new(2)}))
		snap(t, c, "v@auto-mine")
		time.Sleep(5*time.Hour + 30*time.Second)
		if got := attach(t, c, "v").SnapshotNames(); !slices.Equal(got, []string{"auto-mine", "auto-20000101T040000Z", "auto-20000101T050000Z"}) {
			t.Fatal(got)
		}
	})
}

func TestChangesSinceASnapshotIncludeTheCache(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	v := create(t, c, "v", 1<<40)
	write(t, v, fill(1, 8*BlockSize), 0)
	snap(t, c, "v@s")
	write(t, v, []byte{2}, BlockSize)
	drain(t, v)
	write(t, v, []byte{2}, 3*BlockSize)
	must(t, v.Trim(6*BlockSize, 1<<30))
	write(t, v, []byte{2}, 1<<39)
	changes, err := v.ChangesSince("s")
	must(t, err)
	var got blocks.Set
	for off := int64(0); off < v.Size(); {
		n, changed, err := changes.Extent(off, v.Size()-off)
		if must(t, err); changed {
			first, end := blocks.Of(off, n)
			got.Add(blocks.Range{First: first, End: end})
		}
		off += n
	}
	if want := (blocks.Set{{First: 1, End: 2}, {First: 3, End: 4}, {First: 6, End: 8}, {First: 1 << 27, End: 1<<27 + 1}}); !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func send(t *testing.T, c *Catalog, name, since string) []byte {
	t.Helper()
	var stream bytes.Buffer
	must(t, c.Send(t.Context(), &stream, name, since))
	return stream.Bytes()
}

func TestABadStreamChangesNothing(t *testing.T) {
	const size = 12 << 20
	source := open(t, mem.New(1))
	defer closeCatalog(t, source)
	v := create(t, source, "v", size)
	write(t, v, fill(1, size), 0)
	snap(t, source, "v@a")
	write(t, v, fill(2, size/2), 0)
	snap(t, source, "v@b")
	write(t, v, []byte{3}, 0)
	snap(t, source, "v@c")
	full, changes, small := send(t, source, "v@a", ""), send(t, source, "v@b", "a"), send(t, source, "v@c", "v@b")
	if len(small) > 2*BlockSize {
		t.Errorf("one changed block took %d bytes", len(small))
	}

	s := mem.New(2)
	c := open(t, s, func(s *shared) { s.Compaction.FileBytes = 1 << 20 })
	defer closeCatalog(t, c)
	receive := func(name string, stream []byte) (Received, error) {
		return c.Receive(t.Context(), name, bytes.NewReader(stream), ReceiveOptions{})
	}
	must(t, errorOf(receive("w", full)))
	must(t, c.Create("other", size))
	snap(t, c, "other@a")
	before := s.Files()
	for i, test := range []struct {
		name   string
		stream []byte
		want   error
	}{
		{"new", full[:len(full)-1], ErrInvalid}, {"new", nil, ErrInvalid}, {"new", changes, ErrNotFound},
		{"w", changes[:len(changes)-1], ErrInvalid}, {"w", flip(int64(len(changes) - 100))(changes), ErrInvalid},
		{"w", small, ErrNotFound}, {"other", changes, ErrNotFound}, {"w", full, ErrExists}, {"w", send(t, source, "v", ""), ErrExists},
	} {
		_, err := receive(test.name, test.stream)
		if c.cleanUp(true); !errors.Is(err, test.want) || !maps.Equal(before, s.Files()) {
			t.Fatalf("case %d: %v; files were %v and are %v", i, err, before, s.Files())
		}
	}

	// A volume with a client gets the snapshot, and keeps its own content.
	w := attach(t, c, "w")
	if got, err := receive("w", changes); err != nil || got != (Received{"w@b", false}) {
		t.Fatalf("%+v, %v", got, err)
	}
	expect(t, w, 0, fill(1, size))
	must(t, w.Close())
	if got, err := receive("w", small); err != nil || got != (Received{"w@c", true}) {
		t.Fatalf("%+v, %v", got, err)
	}
	holds(t, c, "w", read(t, v, 0, size))

	// An image fills an empty volume, and leaves no snapshot on either side.
	must(t, c.Create("image", 2*size))
	must(t, errorOf(receive("image", send(t, source, "v", ""))))
	holds(t, c, "image", append(read(t, v, 0, size), make([]byte, size)...))
	if names := strings.Join(append(v.SnapshotNames(), attach(t, c, "image").SnapshotNames()...), ""); names != "abc" {
		t.Fatal(names)
	}
}

func TestReceivingReplacesOnlyWhatALastingSnapshotHas(t *testing.T) {
	c := open(t, mem.New(1))
	defer closeCatalog(t, c)
	v := create(t, c, "v", 100)
	receive := func(snapshot, since string) bool {
		write(t, v, []byte(snapshot), 0)
		snap(t, c, "v@"+snapshot)
		got, err := c.Receive(t.Context(), "w", bytes.NewReader(send(t, c, "v@"+snapshot, since)), ReceiveOptions{})
		must(t, err)
		return got.Current
	}
	receive("a", "")
	for _, pair := range []string{"ab", "bc", "cd"} {
		if !receive(pair[1:], pair[:1]) {
			t.Fatal("the volume did not follow")
		}
		must(t, errors.Join(c.DeleteSnapshot("w@"+pair[:1]), c.Compact(t.Context(), "w", nil)))
	}
	if branches := metaOf(t, c, "w").Branches; len(branches) != 2 {
		t.Errorf("the branches pile up: %+v", branches)
	}
	w := attach(t, c, "w")
	write(t, w, []byte("own"), 0)
	must(t, errors.Join(w.Close(), errorOf(c.createSnapshot("w@export", snapshot.Snapshot{Kind: snapshot.Temporary}))))
	if receive("e", "d") {
		t.Fatal("its own writes were replaced")
	}
}
