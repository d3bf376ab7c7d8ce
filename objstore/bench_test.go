package objstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/varve-storage/varve/internal/memlimit"
	"github.com/varve-storage/varve/internal/store/local"
)

// collectLikeTheServer lasts for the rest of the process.
var collectLikeTheServer = sync.OnceFunc(memlimit.Keep)

func onDisk(b *testing.B) (*local.Store, *Catalog, *Bucket) {
	collectLikeTheServer()
	s, err := local.Open(b.TempDir())
	must(b, err)
	b.Cleanup(func() { _ = s.Close() })
	c := open(b, s, config{})
	return s, c, create(b, c, BucketInfo{Name: "b"})
}

// fromClients shares out n calls of f.
func fromClients(b *testing.B, clients, n int, f func(i int) error) {
	var next atomic.Int64
	var group errgroup.Group
	for range clients {
		group.Go(func() (err error) {
			for i := next.Add(1); i <= int64(n) && err == nil; i = next.Add(1) {
				err = f(int(i))
			}
			return err
		})
	}
	must(b, group.Wait())
}

// putter puts objects as an SDK would, under scattered keys of 32 bytes.
func putter(to *Bucket, size int) func(i int) error {
	data := noise(1, size)
	attributes := Attributes{Owner: "admin", Metadata: Metadata{Headers: []Pair{{"Content-Type", "application/octet-stream"}}}}
	bodies := sync.Pool{New: func() any { return new(body) }}
	return func(i int) error {
		hash := uint32(i) * 2654435761
		content := bodies.Get().(*body)
		defer bodies.Put(content)
		*content = body{Reader: bytes.NewReader(data), size: int64(size), checksum: Checksum{Algorithm: "CRC32", Sum: data[:4]}}
		_, err := to.Put(background, fmt.Sprintf("photos/%04d/image-%010d.jpg", hash%2000, hash), content, attributes, nil)
		return err
	}
}

// heap returns the bytes that are live, and those of the spans that hold them.
func heap() (live, spans float64) {
	runtime.GC()
	runtime.GC() // empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc), float64(stats.HeapInuse)
}

// atMost reports a figure, and fails the benchmark if it reaches its limit.
func atMost(b *testing.B, got, limit float64, unit string) {
	b.Logf("%.2f %s", got, unit) // a benchmark that fails prints no metrics
	if b.ReportMetric(got, unit); got >= limit {
		b.Errorf("%.1f %s, want under %v", got, unit, limit)
	}
}

func BenchmarkMillionObjects(b *testing.B) {
	const objects = 1_000_000
	for b.Loop() {
		s, c, bucket := onDisk(b)
		live, spans := heap()
		reportHeap := func(when string) {
			nowLive, nowSpans := heap()
			atMost(b, (nowLive-live)/objects, 300, "live-B/object-"+when)
			atMost(b, (nowSpans-spans)/objects, 300, "B/object-"+when)
		}
		fromClients(b, 32, objects, putter(bucket, 1<<10))
		reportHeap("written")
		must(b, c.Close())
		files, err := s.View(bucketPath("b")).List()
		must(b, err)
		atMost(b, float64(len(files)), 100, "files")
		b.ReportMetric(float64(bucket.set.StoredBytes())/objects, "stored-B/object")

		live, spans = heap()
		start := time.Now()
		bucket = find(b, open(b, s, config{}), "b")
		atMost(b, time.Since(start).Seconds(), 5, "s/open")
		reportHeap("opened")
		for unit, q := range map[string]Query{
			"ms/page":           {After: "photos/1000", Limit: 1000},
			"ms/delimited-page": {Prefix: "photos/", Delimiter: "/", Limit: 1000},
		} {
			start := time.Now()
			page, err := bucket.List(background, q)
			if atMost(b, time.Since(start).Seconds()*1000, 20, unit); err != nil || len(page.Items)+len(page.Prefixes) != 1000 {
				b.Fatalf("%d items and %d prefixes: %v", len(page.Items), len(page.Prefixes), err)
			}
		}
	}
}

// memoryHeld is all that the runtime has from the system and has not given back.
func memoryHeld() int64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64() - samples[1].Value.Uint64())
}

func BenchmarkStream5GiB(b *testing.B) {
	const size = 5 << 30
	for b.Loop() {
		_, _, bucket := onDisk(b)
		debug.FreeOSMemory()
		before, peak, done := memoryHeld(), make(chan int64), make(chan struct{})
		go func() {
			for most := before; ; most = max(most, memoryHeld()) {
				select {
				case <-time.After(10 * time.Millisecond):
				case <-done:
					peak <- most
					return
				}
			}
		}()
		start := time.Now()
		_, err := bucket.Put(background, "k", &body{Reader: zeros{new(atomic.Int64)}, size: size}, Attributes{}, nil)
		must(b, err)
		b.ReportMetric(size>>20/time.Since(start).Seconds(), "MiB/s-in")
		start = time.Now()
		_, content, err := bucket.Open(background, "k", Latest)
		must(b, err)
		if n, err := io.Copy(io.Discard, content.Section(0, size)); err != nil || n != size {
			b.Fatalf("read %d bytes: %v", n, err)
		}
		must(b, content.Close())
		b.ReportMetric(size>>20/time.Since(start).Seconds(), "MiB/s-out")
		close(done)
		atMost(b, float64(<-peak-before)/(1<<20), 128, "MiB-added")
	}
}

func BenchmarkPut4KiBFrom32Clients(b *testing.B) {
	run := func(b *testing.B, put func(i int) error) {
		b.ResetTimer()
		fromClients(b, 32, b.N, put)
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "puts/s")
	}
	b.Run("varve", func(b *testing.B) {
		_, c, bucket := onDisk(b)
		run(b, putter(bucket, 4<<10))
		b.ReportMetric(float64(b.N)/float64(c.Stats().Syncs), "puts/sync")
	})
	b.Run("file-each", func(b *testing.B) {
		dir, data := b.TempDir(), noise(1, 4<<10)
		run(b, func(i int) error {
			f, err := os.Create(filepath.Join(dir, fmt.Sprint(i)))
			if err != nil {
				return err
			}
			_, err = f.Write(data)
			return errors.Join(err, f.Sync(), f.Close())
		})
	})
}

func BenchmarkTenThousandClosedBuckets(b *testing.B) {
	s, c, _ := onDisk(b)
	fromClients(b, 16, 10_000, func(i int) error {
		return c.CreateBucket(background, BucketInfo{Name: fmt.Sprint("b", i), Owner: "ann"})
	})
	must(b, c.Close())
	c = open(b, s, config{})
	_, err := c.List(background)
	must(b, err)
	for name, call := range map[string]func() error{
		"quota":   func() error { _, err := c.LiveBytesOf(background, "ann"); return err },
		"refresh": func() error { return c.refreshUsage(background) },
		"list":    func() error { _, err := c.List(background); return err },
		"stats":   func() error { c.Stats(); return nil },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must(b, call())
			}
		})
	}
}
