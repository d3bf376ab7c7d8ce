package objstore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"errors"
	"flag"
	"io"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

var (
	firstSeed = flag.Uint64("seed", 1, "first seed of the random tests")
	seedCount = flag.Uint64("seeds", 4, "how many seeds each random test runs")

	errInjected = errors.New("injected fault")
	errRefused  = errors.New("refused by the test")

	background = context.Background()
)

const (
	tinyPieceBytes = 512
	tinyFileBytes  = 64 << 10
)

func eachSeed(t *testing.T, run func(t *testing.T, seed uint64, rng *rand.Rand)) {
	someSeeds(t, *seedCount, run)
}

// fewSeeds is for tests on a real store, which are slower.
func fewSeeds(t *testing.T, run func(t *testing.T, seed uint64, rng *rand.Rand)) {
	someSeeds(t, (*seedCount+3)/4, run)
}

func someSeeds(t *testing.T, count uint64, run func(t *testing.T, seed uint64, rng *rand.Rand)) {
	for i := range count {
		seed := *firstSeed + i
		t.Run("", func(t *testing.T) {
			t.Log("seed", seed)
			run(t, seed, rand.New(rand.NewPCG(seed, 0)))
		})
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got the error %v, want %v", got, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	wantError(t, err, nil)
}

// config is the options of a catalog, with those that only a server or a test can set.
type config struct {
	Logger                                *slog.Logger
	UploadExpiry, ScrubInterval, IdleTime time.Duration
	ScrubRate, pieceBytes, fileBytes      int64
}

var (
	// tiny makes pieces and files so small that a few writes go through every state.
	tiny = config{pieceBytes: tinyPieceBytes, fileBytes: tinyFileBytes}
	// hasty also closes a bucket in the first tick in which it has no handle.
	hasty = config{pieceBytes: tinyPieceBytes, fileBytes: tinyFileBytes, IdleTime: time.Nanosecond}
)

func open(t testing.TB, s store.Store, with config) *Catalog {
	t.Helper()
	return openOn(t, cluster.Alone(s, cluster.Server{ID: "a"}), with)
}

func openOn(t testing.TB, node *cluster.Node, with config) *Catalog {
	t.Helper()
	shared := catalog.NewShared(node, catalog.Config{
		ScrubInterval: with.ScrubInterval, ScrubRate: with.ScrubRate, IdleTime: with.IdleTime, Logger: cmp.Or(with.Logger, slog.New(slog.DiscardHandler)),
	})
	shared.Compaction.FileBytes = cmp.Or(with.fileBytes, shared.Compaction.FileBytes)
	c, err := OpenShared(shared, Options{UploadExpiry: with.UploadExpiry, pieceBytes: with.pieceBytes})
	must(t, err)
	c.close = sync.OnceValue(func() error {
		defer shared.Close()
		return c.buckets.Close()
	})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// awaitClosed lets the fake clock run until no bucket is open.
func awaitClosed(t *testing.T, c *Catalog) {
	t.Helper()
	for start := time.Now(); c.Stats().OpenBuckets > 0; synctest.Wait() {
		if time.Since(start) > 10*time.Minute {
			t.Fatal("an idle bucket stays open")
		}
		time.Sleep(c.shared.Tick)
	}
}

// find returns a handle that keeps the bucket open, unless the test releases it.
func find(t testing.TB, c *Catalog, name string) *Bucket {
	t.Helper()
	b, err := c.Bucket(background, name)
	must(t, err)
	return b
}

func create(t testing.TB, c *Catalog, info BucketInfo) *Bucket {
	t.Helper()
	must(t, c.CreateBucket(background, info))
	return find(t, c, info.Name)
}

// fresh returns the bucket "b" of a new store, with tiny files.
func fresh(t testing.TB) (*mem.Store, *Catalog, *Bucket) {
	t.Helper()
	s := mem.New(1)
	c := open(t, s, tiny)
	return s, c, create(t, c, BucketInfo{Name: "b"})
}

// audit checks the live map of an idle bucket against one that is built from the files.
func audit(t testing.TB, b *Bucket) {
	t.Helper()
	must(t, b.compactor.Exclusively(background, func() error {
		batches, err := b.set.AllBatches()
		must(t, err)
		got, want := b.live, newLiveMap()
		x, err := want.rebuild(batches)
		must(t, err)
		got.mu.Lock()
		defer got.mu.Unlock()
		if len(got.extraRefs) > 0 || len(got.files) != len(want.files) || got.pieces.Len() != want.pieces.Len() || got.deadNotes.Len() != want.deadNotes.Len() {
			t.Fatalf("the live map has %d extra references, %d files, %d pieces and %d dead notes, want 0, %d, %d and %d", len(got.extraRefs),
				len(got.files), got.pieces.Len(), got.deadNotes.Len(), len(want.files), want.pieces.Len(), want.deadNotes.Len())
		}
		for stored, w := range want.files {
			if g := got.files[stored]; g.runBytes != w.runBytes || g.liveBytes != w.liveBytes {
				t.Fatalf("file %s has %d of %d bytes live, want %d of %d", stored.Name(), g.liveBytes, g.runBytes, w.liveBytes, w.runBytes)
			}
		}
		if now := b.index.Load(); now.objects != x.objects || now.liveBytes != x.liveBytes {
			t.Fatalf("the index counts %d objects and %d bytes, want %d and %d", now.objects, now.liveBytes, x.objects, x.liveBytes)
		}
		return nil
	}))
	if c := b.catalog; !c.filling.TryAcquire(maxFillingBytes) || !c.queued.TryAcquire(maxQueuedBytes) {
		t.Fatal("memory for writes has been lost track of")
	}
	b.catalog.filling.Release(maxFillingBytes)
	b.catalog.queued.Release(maxQueuedBytes)
}

// body is a Body whose Verify fails if refusal is set.
type body struct {
	io.Reader
	size     int64
	etag     ETag
	checksum Checksum
	refusal  error
}

func (b *body) Size() int64                     { return b.size }
func (b *body) Verify() (ETag, Checksum, error) { return b.etag, b.checksum, b.refusal }

func bodyOf(data []byte) *body {
	sum := md5.Sum(data)
	return &body{Reader: bytes.NewReader(data), size: int64(len(data)), etag: ETag{MD5: sum}, checksum: Checksum{Algorithm: "T", Sum: sum[:4]}}
}

func noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

func put(t testing.TB, b *Bucket, key string, data []byte) {
	t.Helper()
	_, err := b.Put(background, key, bodyOf(data), Attributes{}, nil)
	must(t, err)
}

func remove(t testing.TB, b *Bucket, keys ...string) {
	t.Helper()
	var deletions []Deletion
	for _, key := range keys {
		deletions = append(deletions, Deletion{Key: key})
	}
	_, err := b.Delete(background, deletions)
	must(t, err)
}

func get(b *Bucket, key string, version VersionID) (Object, []byte, error) {
	object, content, err := b.Open(background, key, version)
	if content == nil {
		return object, nil, err
	}
	data, err := io.ReadAll(content.Section(0, object.Size))
	return object, data, errors.Join(err, content.Close())
}

func expect(t testing.TB, b *Bucket, key string, want []byte) {
	t.Helper()
	if _, got, err := get(b, key, Latest); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("key %q gives %d bytes and the error %v, want its own %d", key, len(got), err, len(want))
	}
}

func dataBytes(s *mem.Store) (total int64) {
	for path, size := range s.Files() {
		if strings.HasSuffix(path, ".data") {
			total += size
		}
	}
	return total
}
