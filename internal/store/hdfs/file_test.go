package hdfs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	library "github.com/colinmarc/hdfs/v2"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

func TestGrowingFile(t *testing.T) {
	t.Parallel()
	url := hdfstest.Shared(t).URL()
	s, d := ownNew(t, url, Options{CacheDir: t.TempDir()})
	w := must(d.Create("f", store.Bulk))
	own, other := must(d.Open("f")), must(openStore(t, url, Options{CacheDir: t.TempDir()}).View("d").Open("f"))
	content, end := noise(2<<20), 0
	for _, length := range []int{1, 510, 1, 512, 513, 4128, packetBytes, 3*packetBytes + 7, 100} {
		expect(t, errorOf(other.ReadAt(make([]byte, 1), int64(end))), io.EOF)
		added := content[end : end+length]
		expect(t, w.Append(added), nil)
		reads(t, own, end, added)
		expect(t, w.Sync(), nil)
		reads(t, other, end, added)
		end += length
	}
	expect(t, w.Close(), nil)
	reads(t, own, 0, content[:end])

	client := must(library.NewClient(s.namenode.options))
	defer func() { expect(t, client.Close(), nil) }()
	if <-w.(*writer).done; !bytes.Equal(must(client.ReadFile(d.(*dir).path+"/f")), content[:end]) {
		t.Fatal("the client library reads other bytes")
	}
}

func TestConcurrentReads(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	content := noise(maxFetchBytes + 1<<20 + 77)
	closed(t, d, "f", content)
	r := must(d.Open("f"))
	reads(t, r, 0, content)
	var readers sync.WaitGroup
	for range 2 * maxReads {
		readers.Go(func() {
			for _, length := range []int{1, 511, 512, 4128, 66 << 10, 200_000} {
				off, got := rand.IntN(len(content)-length), make([]byte, length)
				if _, err := r.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, content[off:off+length]) {
					t.Errorf("%d bytes at %d are wrong: %v", length, off, err)
				}
			}
		})
	}
	readers.Wait()
	s.datanodes.mu.Lock()
	defer s.datanodes.mu.Unlock()
	if idle := len(s.datanodes.idle); idle == 0 || idle > maxReads {
		t.Fatalf("%d connections are kept", idle)
	}
}

// A store that was copied with Hadoop's tools has blocks of the default size.
func TestFileOfManyBlocks(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	client := must(library.NewClient(s.namenode.options))
	defer func() { expect(t, client.Close(), nil) }()
	for name, content := range map[string][]byte{"partial": noise(2<<20 + 5), "whole": noise(2 << 20)} {
		w := must(client.CreateFile(d.(*dir).path+"/"+name, 1, 1<<20, fileMode))
		must(w.Write(content))
		eventually(t, "the file is closed", func() bool { return w.Close() == nil })
		expect(t, d.Settle(name), nil)
		holds(t, d, name, content)
		reads(t, must(d.Open(name)), 1<<20-3, content[1<<20-3:1<<20+3])
	}
}

func TestCacheTellsFilesOfOneNameApart(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{CacheDir: t.TempDir()})
	for _, content := range []string{"first", "other"} {
		closed(t, d, "f", []byte(content))
		r := must(d.Open("f"))
		reads(t, r, 0, []byte(content))
		expect(t, d.Remove("f"), nil)
		// Only the cache has the file now.
		must(s.cache.ReadAt(r.(*reader).id, make([]byte, 5), 0, 5, func([]byte, int64) (int, error) { return 0, fs.ErrNotExist }))
	}
}

func TestNamesThatHDFSForbids(t *testing.T) {
	t.Parallel()
	s := openStore(t, hdfstest.Shared(t).URL(), Options{})
	const name = "a:1-%3A b"
	d := must(store.Seize(s, name+"/"+name, name))
	closed(t, d, name, []byte("x"))
	holds(t, s.View(name+"/"+name), name, []byte("x"))
	got := slices.Concat(must(s.Dirs(name)), must(d.List()), []string{must(s.Owner(name + "/" + name)).Server})
	if !slices.Equal(got, []string{name, name, name}) {
		t.Fatalf("the names are %q", got)
	}
}

func TestListOfManyPages(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	const files = 1010
	for i := range files - 1 {
		expect(t, must(d.Create(fmt.Sprint(i), store.Bulk)).Close(), nil)
	}
	last := synced(t, d, "last", []byte("x"))
	if got := must(must(store.Seize(s, "d", "second")).List()); len(got) != files {
		t.Fatalf("%d files are listed", len(got))
	}
	expect(t, last.Sync(), store.ErrFenced)
}

func TestReplicas(t *testing.T) {
	t.Parallel()
	_, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	has := func(w *writer, n int) {
		t.Helper()
		eventually(t, fmt.Sprint(w.name, " has ", n, " replicas"), func() bool { return len(located(w).nodes) == n })
	}
	has(closed(t, d, "default", []byte("x")), 3)
	d.SetReplicas(1)
	w := closed(t, d, "f", []byte("x"))
	has(w, 1)
	expect(t, d.Replicate("f", 2), nil)
	has(w, 2)
	expect(t, d.Replicate("none", 2), fs.ErrNotExist)
}

func TestSuspicionCostsNoReplica(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	b := synced(t, d, "first", []byte("x")).pipeline.Load().block
	for _, node := range b.nodes {
		s.suspects.add(node, b)
	}
	if nodes := synced(t, d, "second", []byte("x")).pipeline.Load().block.nodes; len(nodes) != 3 {
		t.Fatalf("the file has %d replicas", len(nodes))
	}
}

func TestOnlySilentDatanodesStaySuspect(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	b := synced(t, d, "f", []byte("x")).pipeline.Load().block
	mute := datanode{address: listen(t).Addr().String()}
	for _, node := range []datanode{b.nodes[0], mute, {address: vacantAddress(t)}} {
		s.suspects.add(node, b)
	}
	now := time.Now()
	eventually(t, "two suspects are cleared", func() bool {
		now = now.Add(suspectTime)
		s.reviewSuspects(now)
		return len(s.suspects.all()) <= 1
	})
	if left := s.suspects.all(); len(left) != 1 || left[0].address != mute.address {
		t.Fatalf("the suspects are %v", left)
	}
}

func TestReadWhileAnUnsyncedFileCloses(t *testing.T) {
	t.Parallel()
	_, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	w := must(d.Create("f", store.Bulk)).(*writer)
	expect(t, w.Append([]byte("unsynced")), nil)
	// The datanodes hang up after the last packet, before the namenode learns the length.
	pipe := w.pipeline.Load()
	must(pipe.confirm(false, true))
	_ = pipe.fail(io.ErrUnexpectedEOF)
	holds(t, d, "f", []byte("unsynced"))
}

func TestQuotas(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	setQuota := func(names, bytes uint64) {
		must(s.namenode.call("setQuota", pathRequest(s.root).withNumber(2, names).withNumber(3, bytes)))
	}
	closed(t, d, "old", []byte("kept"))
	setQuota(1000, 1<<20)
	w := must(d.Create("f", store.Bulk))
	expect(t, w.Append([]byte("x")), store.ErrNoSpace)
	expect(t, errors.Join(w.Close(), d.Remove("f")), nil)
	setQuota(1, 1<<20)
	expect(t, errorOf(d.Create("g", store.Bulk)), store.ErrNoSpace)

	d = must(store.Seize(s, "d", "second"))
	expect(t, d.Settle("old"), nil)
	holds(t, d, "old", []byte("kept"))
	expect(t, d.Remove("old"), nil)
}

// The datanodes are as full for a block of 64 TiB as a full one is for any.
func TestFullDatanodes(t *testing.T) {
	t.Parallel()
	s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{})
	request := pathRequest(d.(*dir).path+"/f").with(2, message{}.withNumber(1, fileMode)).withText(3, s.clientName).
		withNumber(4, createExclusive).withFlag(5, false).withNumber(6, 3).withNumber(7, 1<<46)
	file := parseFileStatus(must(s.namenode.call("create", request)).part(1))
	expect(t, errorOf(s.allocate(file.id, 3)), store.ErrNoSpace)
}
