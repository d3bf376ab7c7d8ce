package objstore

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/varve-storage/varve/internal/store/mem"
)

// holdSyncs makes the store's syncs wait until release is called.
func holdSyncs(s *mem.Store) (release func()) {
	released := make(chan struct{})
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "sync" {
			<-released
		}
		return nil
	})
	return func() { close(released) }
}

func TestWaitingPutsShareASyncAndSeeEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, c, b := fresh(t)
		release := holdSyncs(s)
		var puts sync.WaitGroup
		puts.Go(func() { put(t, b, "first", nil) })
		synctest.Wait()
		var won atomic.Int64
		for i := range 32 {
			puts.Go(func() {
				_, err := b.Put(background, fmt.Sprint(i%8), bodyOf([]byte("x")), Attributes{}, ifAbsent)
				if err == nil {
					won.Add(1)
				}
			})
		}
		synctest.Wait()
		if page, err := b.List(background, Query{Limit: 10}); err != nil || len(page.Items) > 0 || won.Load() > 0 {
			t.Errorf("before any sync, %d puts are done and %v is listed (%v)", won.Load(), page.Items, err)
		}
		release()
		if puts.Wait(); won.Load() != 8 || c.Stats().Syncs != 2 {
			t.Fatalf("%d puts went ahead, with %d syncs", won.Load(), c.Stats().Syncs)
		}
	})
}

// zeros counts what is read from it.
type zeros struct{ read *atomic.Int64 }

func (z zeros) Read(p []byte) (int, error) {
	clear(p)
	z.read.Add(int64(len(p)))
	return len(p), nil
}

func TestASlowStoreHoldsStreamsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const streams = 8
		s := mem.New(1)
		b := create(t, open(t, s, config{}), BucketInfo{Name: "b"})
		release := holdSyncs(s)
		ctx, cancel := context.WithCancel(background)
		var read atomic.Int64
		var puts errgroup.Group
		for range streams {
			puts.Go(func() error {
				_, err := b.Put(ctx, "k", &body{Reader: zeros{&read}, size: 5 << 30}, Attributes{}, nil)
				return err
			})
		}
		if synctest.Wait(); read.Load() > maxQueuedBytes+streams*defaultPieceBytes {
			t.Errorf("%d bytes have been read ahead", read.Load())
		}
		cancel()
		release()
		wantError(t, puts.Wait(), context.Canceled)
		audit(t, b)
	})
}

func TestAnOpenObjectOutlivesItsKey(t *testing.T) {
	s, c, b := fresh(t)
	contents := map[Content][]byte{}
	for i, size := range []int{100, 200_000} {
		data := noise(uint64(i), size)
		put(t, b, "k", data)
		_, content, err := b.Open(background, "k", Latest)
		must(t, err)
		contents[content] = data
	}
	remove(t, b, "k")
	for content, data := range contents {
		section := content.Section(0, int64(len(data)))
		got := make([]byte, 50)
		must(t, fill(section, got))
		must(t, c.Compact(background, "b", nil))
		_, err := find(t, open(t, s.Crash(), config{}), "b").Stat(background, "k", Latest)
		wantError(t, err, ErrNoSuchKey)
		rest, err := io.ReadAll(section)
		if must(t, errors.Join(err, content.Close(), content.Close())); !bytes.Equal(append(got, rest...), data) {
			t.Fatal("the content has changed")
		}
	}
	if must(t, c.Compact(background, "b", nil)); dataBytes(s) > 0 {
		t.Fatalf("%v is left", s.Files())
	}
}

// The note is copied although it is dead by the time that the copy counts.
func TestADeleteDuringCompactionIsFinal(t *testing.T) {
	s, c, b := fresh(t)
	for _, key := range []string{"garbage", "garbage", "doomed", "kept"} {
		put(t, b, key, noise(1, 400))
	}
	b.finishFiles()
	must(t, b.set.Save())
	var fired atomic.Bool
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "create" && !fired.Swap(true) { // the file for the survivors
			remove(t, b, "doomed")
		}
		return nil
	})
	for range 3 {
		must(t, c.Compact(background, "b", nil))
		audit(t, b)
		_, err := find(t, open(t, s.Crash(), config{}), "b").Stat(background, "doomed", Latest)
		wantError(t, err, ErrNoSuchKey)
	}
}

func TestReadsRaceWritesAndCompaction(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, _ *rand.Rand) { testRaces(t, seed, tiny, func(*rand.Rand) {}) })
}

// The clients wake at the very instants of the ticks, so they race with the closing.
func TestReadsRaceWritesAndIdleClosing(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, _ *rand.Rand) {
		synctest.Test(t, func(t *testing.T) {
			pause := func(rng *rand.Rand) { time.Sleep(time.Duration(rng.IntN(8)) * time.Second) }
			if openings := testRaces(t, seed, hasty, pause); openings < 10 {
				t.Fatalf("the bucket was opened only %d times", openings)
			}
		})
	})
}

// testRaces has each client take a handle for each call, and pause after it.
func testRaces(t *testing.T, seed uint64, with config, pause func(*rand.Rand)) (openings int) {
	s := mem.New(1)
	c := open(t, s, with)
	must(t, c.CreateBucket(background, BucketInfo{Name: "b"}))
	var writers, others errgroup.Group
	var stop atomic.Bool
	var opened sync.Map
	use := func(rng *rand.Rand, f func(*Bucket) error) error {
		defer pause(rng)
		b, err := c.Bucket(background, "b")
		if err != nil {
			return err
		}
		defer b.Release()
		opened.Store(b.bucket, nil)
		return f(b)
	}
	untilStopped := func(stream uint64, f func(*Bucket) error) {
		others.Go(func() (err error) {
			for rng := rand.New(rand.NewPCG(seed, stream)); err == nil && !stop.Load(); {
				err = use(rng, f)
			}
			return err
		})
	}
	untilStopped(4, func(*Bucket) error { return c.Compact(background, "b", nil) })
	untilStopped(5, func(b *Bucket) error {
		page, err := b.List(background, Query{Limit: 10})
		for _, e := range page.Items {
			o, data, err := get(b, e.Key, Latest)
			if !errors.Is(err, ErrNoSuchKey) && (err != nil || md5.Sum(data) != o.ETag.MD5) {
				return fmt.Errorf("key %s is wrong: %w", e.Key, err)
			}
		}
		return err
	})
	for i := range uint64(4) {
		rng := rand.New(rand.NewPCG(seed, i))
		write := func(b *Bucket) (err error) {
			switch key := fmt.Sprint(rng.IntN(8)); rng.IntN(5) {
			case 0:
				_, err = b.Delete(background, []Deletion{{Key: key}})
			case 1:
				if err = b.Amend(background, key, Latest, func(*Object) error { return nil }); errors.Is(err, ErrNoSuchKey) {
					err = nil
				}
			default:
				_, err = b.Put(background, key, bodyOf(noise(rng.Uint64(), 1<<rng.IntN(14))), Attributes{}, nil)
			}
			return err
		}
		writers.Go(func() (err error) {
			for n := 0; n < 150 && err == nil; n++ {
				err = use(rng, write)
			}
			return err
		})
	}
	err := writers.Wait()
	stop.Store(true)
	must(t, errors.Join(err, others.Wait()))
	b := find(t, c, "b")
	audit(t, b)
	recovered(t, crash{image: s.Crash()}, []state{stateOf(t, b)})
	for range opened.Range {
		openings++
	}
	return openings
}

func TestConcurrentAmendsAreAllKept(t *testing.T) {
	_, _, b := fresh(t)
	put(t, b, "k", []byte("data"))
	var amends errgroup.Group
	for range 16 {
		amends.Go(func() error {
			return b.Amend(background, "k", Latest, func(o *Object) error {
				o.Tags = append([]Pair{{"n", "v"}}, o.Tags...)
				return nil
			})
		})
	}
	must(t, amends.Wait())
	if o, data, err := get(b, "k", Latest); err != nil || len(o.Tags) != 16 || string(data) != "data" {
		t.Fatalf("got %+v, %q and %v", o, data, err)
	}
}

func TestAPutAndTheBucketsDeletionDoNotBothSucceed(t *testing.T) {
	for range 100 {
		_, c, b := fresh(t)
		result := make(chan error)
		go func() {
			_, err := b.Put(background, "k", bodyOf(noise(1, 2000)), Attributes{}, nil)
			result <- err
		}()
		if err := c.DeleteBucket(background, "b"); err != nil {
			wantError(t, err, ErrBucketNotEmpty)
			must(t, <-result)
			continue
		}
		wantError(t, <-result, ErrNoSuchBucket)
		create(t, c, BucketInfo{Name: "b"})
		_, err := b.List(background, Query{Limit: 1})
		wantError(t, err, ErrNoSuchBucket)
	}
}
