package objstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock/clocktest"
	"github.com/varve-storage/varve/internal/store/mem"
)

func statusNow(t *testing.T, c *Catalog, name string) Status {
	t.Helper()
	status, err := c.Status(background, name)
	must(t, err)
	return status
}

func wantOpen(t *testing.T, c *Catalog, want int64) {
	t.Helper()
	if got := c.Stats().OpenBuckets; got != want {
		t.Fatalf("%d buckets are open, want %d", got, want)
	}
}

// countDataOps counts the operations on data files, and all that change the store.
func countDataOps(s *mem.Store) *atomic.Int64 {
	var n atomic.Int64
	s.SetHook(func(o mem.Op) error {
		if strings.HasSuffix(o.Path, ".data") || !slices.Contains([]string{"list", "open", "read"}, o.Kind) {
			n.Add(1)
		}
		return nil
	})
	return &n
}

func TestABucketOpensOnFirstUseAndClosesAMinuteAfterItsLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, c, b := fresh(t)
		put(t, b, "k", []byte("data"))
		other := find(t, c, "b")
		other.Release()
		other.Release() // which must not give up b's reference
		time.Sleep(time.Hour)
		expect(t, b, "k", []byte("data"))
		b.Release()
		time.Sleep(50 * time.Second)
		wantOpen(t, c, 1)
		time.Sleep(10 * time.Second)
		wantOpen(t, c, 0)
		_, err := b.Stat(background, "k", Latest)
		wantError(t, err, ErrUnavailable)
		wantError(t, b.Remove(background), ErrUnavailable)
		expect(t, find(t, c, "b"), "k", []byte("data"))

		must(t, c.Close())
		c = open(t, s, tiny)
		time.Sleep(5 * time.Second)
		wantOpen(t, c, 0)
		expect(t, find(t, c, "b"), "k", []byte("data"))
		wantOpen(t, c, 1)
	})
}

func TestAStreamKeepsItsBucketOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, mem.New(1), hasty)
		b, data := create(t, c, BucketInfo{Name: "b"}), noise(1, 50_000)
		from, to := io.Pipe()
		result := make(chan error)
		go func() {
			_, err := b.Put(background, "k", NewBody(from, int64(len(data))), Attributes{}, nil)
			result <- err
		}()
		_, err := to.Write(data[:20_000])
		must(t, err)
		b.Release()
		quiesce()
		_, err = to.Write(data[20_000:])
		must(t, errors.Join(err, <-result))
		awaitClosed(t, c)

		b = find(t, c, "b")
		object, content, err := b.Open(background, "k", Latest)
		must(t, err)
		b.Release()
		quiesce()
		got, err := io.ReadAll(content.Section(0, object.Size))
		if must(t, errors.Join(err, content.Close())); !bytes.Equal(got, data) {
			t.Fatal("the content has changed")
		}
		awaitClosed(t, c)
	})
}

func TestAClosedBucketIsListedAsItWasWithoutBeingOpened(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, tiny)
		b := create(t, c, BucketInfo{Name: "b", Owner: "ann", Versioning: VersioningEnabled, Tags: []Pair{{"n", "v"}}})
		empty := create(t, c, BucketInfo{Name: "empty", Owner: "bob"})
		put(t, b, "k", noise(1, 5000))
		put(t, b, "k", noise(2, 300))
		remove(t, b, "k")
		startUpload(t, b, "u", noise(3, 21))
		report, err := c.Check(background, "b", nil)
		must(t, err)

		figures := func(c *Catalog) []any {
			all, err := c.List(background)
			must(t, err)
			all = append(all, statusNow(t, c, "b"))
			for i := range all {
				all[i].LastCheck.Time = all[i].LastCheck.Time.UTC()
			}
			ann, err := c.LiveBytesOf(background, "ann")
			must(t, err)
			stats := c.Stats()
			return []any{all, ann, stats.Buckets, stats.Objects, stats.Uploads, stats.LiveBytes, stats.StoredBytes}
		}
		want := figures(c)
		if got := statusNow(t, c, "b"); !got.Here || got.Objects != 2 || got.Uploads != 1 || got.LiveBytes != 5321 || got.StoredBytes == 0 ||
			got.LastCheck.CheckedBytes != report.CheckedBytes || report.CheckedBytes == 0 {
			t.Fatalf("the open bucket has %+v", got)
		}
		b.Release()
		empty.Release()
		awaitClosed(t, c)
		ops := countDataOps(s)
		for _, when := range []string{"closed", "restarted"} {
			if got := figures(c); !reflect.DeepEqual(got, want) {
				t.Fatalf("%s: got %+v, want %+v", when, got, want)
			}
			if time.Sleep(time.Hour); ops.Load() > 0 {
				t.Fatalf("%s: listing and idling took %d operations", when, ops.Load())
			}
			must(t, c.Close())
			c = open(t, s, tiny)
		}
		find(t, c, "b")
		if got := figures(c); !reflect.DeepEqual(got, want) {
			t.Fatalf("opened again: got %+v, want %+v", got, want)
		}
	})
}

func TestABucketThatWasNotClosedIsCountedAndClosedWithNoRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _, b := fresh(t)
		put(t, b, "k", noise(1, 5000))
		c := open(t, s.Crash(), tiny)
		time.Sleep(5 * time.Second)
		if got := c.Stats(); got.Objects != 1 || got.LiveBytes != 5000 || got.OpenBuckets != 0 {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestAClosedBucketIsScrubbedAndItsDamageReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, with := mem.New(1), config{ScrubInterval: time.Hour}
		c := open(t, s, with)
		b := create(t, c, BucketInfo{Name: "b"})
		put(t, b, "k", noise(1, 100))
		b.Release()
		time.Sleep(90 * time.Minute)
		if got := statusNow(t, c, "b").LastCheck; !got.OK() || got.CheckedBytes == 0 || time.Since(got.Time) > time.Hour {
			t.Fatalf("the last check is %+v", got)
		}
		wantOpen(t, c, 0)
		flip(t, s, noise(1, 100))
		time.Sleep(time.Hour)
		for range 2 {
			time.Sleep(10 * time.Minute)
			if got := fmt.Sprint(statusNow(t, c, "b").LastCheck.Damaged); got != `["k"]` || c.Stats().DamagedBuckets != 1 {
				t.Fatalf("got %s, with %+v", got, c.Stats())
			}
			must(t, c.Close())
			c = open(t, s, with)
		}
	})
}

func TestAClosedBucketThatCannotBeOpenedIsReportedWithNoRequest(t *testing.T) {
	for _, restart := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			s, with := mem.New(1), config{ScrubInterval: time.Hour}
			c := open(t, s, with)
			b := create(t, c, BucketInfo{Name: "b", Owner: "ann"})
			put(t, b, "k", noise(1, 100))
			b.Release()
			awaitClosed(t, c)
			for path := range s.Files() {
				if strings.HasSuffix(path, ".data") {
					s.Damage(path, func([]byte) []byte { return nil })
				}
			}
			wait := time.Hour // for the scrub
			if restart {
				must(t, c.Close())
				c, wait = open(t, s, with), 2*time.Second
			}
			time.Sleep(wait)
			status, stats := statusNow(t, c, "b"), c.Stats()
			if wantError(t, status.Err, datafile.ErrDamaged); status.Here || status.Owner != "ann" || stats.BrokenBuckets != 1 || stats.Buckets != 0 {
				t.Fatalf("got %+v and %+v", status, stats)
			}
		})
	}
}

func TestAClosedBucketGivesBackItsDeadSpace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, config{})
		b := create(t, c, BucketInfo{Name: "b"})
		for i := range 40 {
			put(t, b, fmt.Sprint(i), noise(1, 100_000))
		}
		for i := range 30 {
			remove(t, b, fmt.Sprint(i))
		}
		must(t, c.Close()) // before compaction has had its quiet time
		before := dataBytes(s)
		c = open(t, s, config{})
		if quiesce(); before < 4_000_000 || dataBytes(s) > 1_500_000 || statusNow(t, c, "b").StoredBytes != dataBytes(s) {
			t.Fatalf("%d bytes have become %d, and the status is %+v", before, dataBytes(s), statusNow(t, c, "b"))
		}
		wantOpen(t, c, 0)
	})
}

func TestUploadsExpireInAClosedBucket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const expiry = 3 * time.Hour
		s := mem.New(1)
		c := open(t, s, config{UploadExpiry: expiry})
		b := create(t, c, BucketInfo{Name: "b", Owner: "ann"})
		startUpload(t, b, "abandoned", noise(1, 9000))
		id, _ := startUpload(t, b, "continued")
		time.Sleep(time.Hour)
		_, err := b.PutPart(background, "continued", id, 1, bodyOf(noise(2, 50)))
		must(t, err)
		b.Release()
		awaitClosed(t, c)
		ops := countDataOps(s)
		if time.Sleep(expiry - time.Hour - 2*time.Minute); ops.Load() > 0 {
			t.Fatal("the bucket was opened before any upload was due")
		}
		for _, want := range []struct {
			after              time.Duration
			uploads, liveBytes int64
		}{{0, 2, 9050}, {2 * time.Minute, 1, 50}, {time.Hour - 2*time.Minute, 1, 50}, {2 * time.Minute, 0, 0}} {
			time.Sleep(want.after)
			used, err := c.LiveBytesOf(background, "ann")
			if got := c.Stats(); err != nil || got.Uploads != want.uploads || used != want.liveBytes || got.OpenBuckets != 0 {
				t.Fatalf("got %+v and %d bytes (%v), want %+v", got, used, err, want)
			}
		}
		if dataBytes(s) > 0 {
			t.Fatalf("%v is left", s.Files())
		}
	})
}

func TestClosingABucketForgetsNoStepOfTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const expiry = 5 * time.Hour
		c := open(t, mem.New(1), config{UploadExpiry: expiry})
		b, machine := create(t, c, BucketInfo{Name: "b"}), clocktest.Boot(0)
		useClock(b, machine)
		id, _ := startUpload(t, b, "k", noise(1, 100))
		b.Release()
		awaitClosed(t, c)
		machine.Set(365 * 24 * time.Hour)
		time.Sleep(time.Minute)
		b = find(t, c, "b")
		time.Sleep(2 * clockTrial) // by which a clock of the bucket's own would be believed
		_, err := b.Upload(background, "k", id)
		must(t, err)
		b.Release()
		if time.Sleep(expiry); c.Stats().ExpiredUploads != 1 {
			t.Fatalf("got %+v", c.Stats())
		}
	})
}

// A put that failed is still in its file, until the manifest says where that ends.
func TestIdleClosingDoesNotBringBackAFailedPut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, hasty)
		b := create(t, c, BucketInfo{Name: "b"})
		put(t, b, "other", nil)
		var broken atomic.Bool
		s.SetHook(func(o mem.Op) error {
			if o.Kind == "sync" || (broken.Load() && o.Kind != "read") {
				broken.Store(true)
				return errInjected
			}
			return nil
		})
		_, err := b.Put(background, "k", bodyOf([]byte("x")), Attributes{}, nil)
		wantError(t, err, errInjected)
		b.Release()
		quiesce()
		s.SetHook(nil)
		awaitClosed(t, c)
		_, err = find(t, c, "b").Stat(background, "k", Latest)
		wantError(t, err, ErrNoSuchKey)
	})
}
