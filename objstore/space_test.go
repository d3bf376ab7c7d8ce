package objstore

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// quiesce lets the fake clock run until the background work is done.
func quiesce() {
	time.Sleep(time.Minute)
	synctest.Wait()
}

func startUpload(t *testing.T, b *Bucket, key string, parts ...[]byte) (UploadID, Completion) {
	t.Helper()
	id, err := b.CreateUpload(background, Upload{Key: key})
	must(t, err)
	var c Completion
	for i, data := range parts {
		part, err := b.PutPart(background, key, id, i+1, bodyOf(data))
		must(t, err)
		c.Parts = append(c.Parts, part)
	}
	return id, c
}

func TestSpaceComesBackWithNoCommand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, config{})
		b := create(t, c, BucketInfo{Name: "b"})
		var keys []string
		for i := range 200 {
			keys = append(keys, fmt.Sprint(i%20))
			put(t, b, keys[i], noise(uint64(i), 50_000+i%2*300_000))
		}
		if quiesce(); dataBytes(s) > c.Stats().LiveBytes*3/2+256<<10 {
			t.Fatalf("%d bytes are stored for %d", dataBytes(s), c.Stats().LiveBytes)
		}
		refused := bodyOf(noise(1, 2<<20))
		refused.refusal = errRefused
		_, err := b.Put(background, "refused", refused, Attributes{}, nil)
		wantError(t, err, errRefused)
		cut := bodyOf(noise(1, 2<<20))
		cut.size++
		_, err = b.Put(background, "cut", cut, Attributes{}, nil)
		wantError(t, err, io.ErrUnexpectedEOF)
		remove(t, b, keys...)
		if quiesce(); dataBytes(s) > 0 {
			t.Fatalf("an empty bucket has the files %v", s.Files())
		}
	})
}

func TestOccasionalPutsLeaveFewFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		b := create(t, open(t, s, config{}), BucketInfo{Name: "b"})
		for i := range 100 {
			_, err := b.Put(background, fmt.Sprint(i), bodyOf([]byte("x")), Attributes{ReducedRedundancy: i == 0}, nil)
			must(t, err)
			quiesce()
		}
		if files := len(s.Files()); files > 40 {
			t.Fatalf("100 puts have left %d files", files)
		}
	})
}

func TestAPutThatACrashCutLeaksNoSpace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _, b := fresh(t)
		from, to := io.Pipe()
		go func() {
			_, err := b.Put(background, "k", &body{Reader: from, size: 1 << 20}, Attributes{}, nil)
			if !errors.Is(err, errRefused) {
				t.Errorf("the put gave %v", err)
			}
		}()
		_, err := to.Write(noise(1, 500_000))
		must(t, err)
		quiesce() // a stalled client's pieces stay, and hold nobody up
		put(t, b, "small", nil)
		remove(t, b, "small")
		image := s.Crash()
		if must(t, to.CloseWithError(errRefused)); dataBytes(image) < 499_000 {
			t.Fatalf("only %d bytes were stored", dataBytes(image))
		}
		open(t, image, tiny)
		if quiesce(); dataBytes(image)+dataBytes(s) > 0 {
			t.Fatalf("the files %v and %v are left", image.Files(), s.Files())
		}
	})
}

func TestAbandonedUploadsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, c, b := fresh(t)
		idle, _ := startUpload(t, b, "k", noise(1, 9000))
		busy, _ := startUpload(t, b, "k")
		time.Sleep(DefaultUploadExpiry - time.Minute)
		_, err := b.Upload(background, "k", idle)
		must(t, err)
		_, err = b.PutPart(background, "k", busy, 1, bodyOf(noise(2, 9000)))
		must(t, err)
		time.Sleep(3 * time.Minute)
		_, err = b.Upload(background, "k", idle)
		wantError(t, err, ErrNoSuchUpload)
		_, err = b.Upload(background, "k", busy)
		must(t, err)
		time.Sleep(DefaultUploadExpiry)
		if dataBytes(s) > 0 || c.Stats().ExpiredUploads != 2 {
			t.Fatalf("%v is left, with %+v", s.Files(), c.Stats())
		}
	})
}

func TestDeletesWorkOnAFullStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		s.SetCapacity(16 << 20)
		b := create(t, open(t, s, config{}), BucketInfo{Name: "b"})
		data := noise(1, 30_000)
		var keys []string
		for err := error(nil); !errors.Is(err, ErrNoSpace); {
			must(t, err)
			keys = append(keys, fmt.Sprint(len(keys)))
			_, err = b.Put(background, keys[len(keys)-1], bodyOf(data), Attributes{}, nil)
		}
		for i := 0; i < len(keys); i += 2 {
			remove(t, b, keys[i])
		}
		quiesce()
		put(t, b, "large", noise(2, 4<<20))
		expect(t, b, "1", data)
	})
}

// watched counts a store's open writers, and notes how its files are replicated.
type watched struct {
	store.Store
	writers, replicas atomic.Int64
	reduced           chan string
}

type watchedDir struct {
	store.Dir
	*watched
}

type watchedWriter struct {
	store.Writer
	writers *atomic.Int64
}

func (w *watched) Own(path string, from store.Owner, server string) (store.Dir, error) {
	dir, err := w.Store.Own(path, from, server)
	return watchedDir{dir, w}, err
}

func (d watchedDir) Create(name string, kind store.Kind) (store.Writer, error) {
	w, err := d.Dir.Create(name, kind)
	d.writers.Add(1)
	return watchedWriter{w, &d.writers}, err
}

func (d watchedDir) SetReplicas(n int) { d.replicas.Store(int64(n)) }

func (d watchedDir) Replicate(name string, n int) error {
	d.reduced <- fmt.Sprint(name, " ", n)
	return nil
}

func (w watchedWriter) Close() error {
	w.writers.Add(-1)
	return w.Writer.Close()
}

func TestAnIdleBucketWritesToNoFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &watched{Store: mem.New(1)}
		b := create(t, open(t, s, config{}), BucketInfo{Name: "b"})
		put(t, b, "small", noise(1, 10))
		if put(t, b, "large", noise(1, 1<<20)); s.writers.Load() != 2 {
			t.Fatalf("%d files are being written", s.writers.Load())
		}
		if quiesce(); s.writers.Load() != 0 || b.records.running || b.large.running {
			t.Fatalf("%d files are being written, or a committer has its goroutine", s.writers.Load())
		}
	})
}

func TestOnlyReducedDataHasFewerReplicas(t *testing.T) {
	files := mem.New(1)
	s := &watched{Store: files, reduced: make(chan string, 8)}
	c := open(t, s, config{})
	b := create(t, c, BucketInfo{Name: "b", Replicas: 5})
	_, err := b.Put(background, "k", bodyOf([]byte("cheap")), Attributes{ReducedRedundancy: true}, nil)
	must(t, err)
	put(t, b, "other", []byte("dear"))
	must(t, c.Close())
	name, copies, _ := strings.Cut(<-s.reduced, " ")
	if copies != "4" || s.replicas.Load() != 5 || len(s.reduced) > 0 {
		t.Fatalf("%d files have %s replicas, and the others %d", 1+len(s.reduced), copies, s.replicas.Load())
	}
	files.Damage("buckets/b/"+name, func(p []byte) []byte {
		if !strings.Contains(string(p), "cheap") || strings.Contains(string(p), "dear") {
			t.Error("the reduced file has the wrong content")
		}
		return p
	})
	if got := find(t, open(t, s, config{}), "b").Info().Replicas; got != 5 {
		t.Fatalf("the bucket has %d replicas", got)
	}
}

func TestContentIsStoredOnceUnderItsHash(t *testing.T) {
	s := mem.New(1)
	c := open(t, s, config{})
	b := create(t, c, BucketInfo{Name: "b", ContentAddressed: true})
	data, other := noise(1, 1<<20), noise(2, 1<<20)
	key := fmt.Sprintf("%x", sha256.Sum256(data))
	refuse := func(key string, data []byte) {
		t.Helper()
		_, err := b.Put(background, key, bodyOf(data), Attributes{}, nil)
		wantError(t, err, ErrContentAddress)
	}
	refuse("name", data)
	refuse(strings.ToUpper(key), data)
	refuse(key, other)
	refuse(key, nil)
	put(t, b, key, data)
	written := c.Stats().WrittenBytes
	refuse(key, other)
	if put(t, b, key, data); c.Stats().WrittenBytes-written > 32<<10 {
		t.Fatalf("a second put wrote %d bytes", c.Stats().WrittenBytes-written)
	}

	id, completion := startUpload(t, b, key, data[:300_000], data[300_000:])
	_, err := b.CompleteUpload(background, key, id, Completion{Parts: completion.Parts[:1]})
	wantError(t, err, ErrContentAddress)
	_, err = b.CompleteUpload(background, key, id, completion)
	must(t, err)
	put(t, b, key, data)
	if must(t, c.Compact(background, "b", nil)); dataBytes(s) > 1<<20+64<<10 {
		t.Fatalf("%d bytes are stored", dataBytes(s))
	}
	audit(t, b)

	// Putting it again repairs it.
	flip(t, s, data[5000:5100])
	put(t, b, key, data)
	expect(t, find(t, open(t, s.Crash(), config{}), "b"), key, data)
}

func TestTheLargestUploadFitsItsRecords(t *testing.T) {
	big := []Pair{{"n", strings.Repeat("v", 32<<10)}}
	d := details{Metadata: Metadata{big, big, []Grant{{Grantee: big[0].Value}}}, upload: 1 << 47}
	r := newRecord(kindVersion, strings.Repeat("k", maxKeyBytes), "ann", 0)
	var segments []segment
	for i := range maxParts {
		d.parts = append(d.parts, Part{Number: i + 1, Size: 5 << 30, Checksum: Checksum{Algorithm: "CRC64NVME", Sum: make([]byte, 32)}})
		segments = append(segments, segment{1 << 47, 5 << 30})
	}
	_, err := d.encode()
	must(t, err)
	var note encoder
	r.setContent(segments, Checksum{})
	if r.encode(&note); 2*len(note) > 10_000*noteUnitBytes {
		t.Fatalf("the note takes %d bytes", len(note))
	}
}
