package objstore

import (
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
	"github.com/varve-storage/varve/internal/store/mem"
)

func join(t *testing.T, s store.Store, id string) *Catalog {
	t.Helper()
	node, err := cluster.Join(s, cluster.Server{ID: id, S3: id + ":9000"}, cluster.DefaultLease, slog.New(slog.DiscardHandler))
	must(t, err)
	c := openOn(t, node, tiny)
	t.Cleanup(func() { _, _ = c.Close(), node.Close() })
	return c
}

func sentTo(t *testing.T, c *Catalog, bucket, server string) {
	t.Helper()
	_, err := c.Bucket(background, bucket)
	if e, ok := errors.AsType[*ElsewhereError](err); !ok || e.Address != server+":9000" {
		t.Fatalf("got %v, want to be sent to %s", err, server)
	}
}

func TestAnyServerListsAndRedirects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		one := join(t, s.Shared(), "one")
		put(t, create(t, one, BucketInfo{Name: "b", Owner: "ann"}), "k", []byte("data"))
		two := join(t, s.Shared(), "two")
		create(t, two, BucketInfo{Name: "c"})
		sentTo(t, two, "b", "one")
		sentTo(t, one, "c", "two")
		wantError(t, two.CreateBucket(background, BucketInfo{Name: "b"}), ErrBucketExists)
		for _, name := range []string{"unknown", "", "../b"} {
			_, err := two.Bucket(background, name)
			wantError(t, err, ErrNoSuchBucket)
		}
		all, err := two.List(background)
		if dirs, _ := s.Dirs(bucketsDir); err != nil || len(all) != 2 || all[0].Owner != "ann" || len(dirs) != 2 || two.Stats().Buckets != 1 {
			t.Fatalf("got %+v (%v) from the directories %v, with %+v", all, err, dirs, two.Stats())
		}

		must(t, two.DeleteBucket(background, "c"))
		create(t, one, BucketInfo{Name: "c"})
		must(t, errors.Join(one.Close(), one.shared.Node.Close()))
		time.Sleep(catalog.ElsewhereTime)
		expect(t, find(t, two, "b"), "k", []byte("data"))
	})
}

func TestASilentServerLosesItsBuckets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		one, two := join(t, s.Shared(), "one"), join(t, s.Shared(), "two")
		old := create(t, one, BucketInfo{Name: "b"})
		put(t, old, "k", []byte("old"))
		var silent atomic.Bool
		s.SetHook(func(o mem.Op) error {
			for silent.Load() && o.Kind == "create" && strings.HasPrefix(o.Path, "servers/one") {
				time.Sleep(time.Second)
			}
			return nil
		})
		silent.Store(true)
		time.Sleep(2 * cluster.DefaultLease)
		put(t, find(t, two, "b"), "k", []byte("new"))
		silent.Store(false)

		time.Sleep(maxUnchecked)
		_, err := old.Stat(background, "k", Latest)
		wantError(t, err, ErrUnavailable)
		if sentTo(t, one, "b", "two"); one.Stats().Buckets != 0 {
			t.Fatal("the old owner has kept the bucket")
		}
	})
}

// testFenced has each kind of change be the first that an owner tries after a takeover.
func testFenced(t *testing.T, shared func() store.Store) {
	for name, change := range map[string]func(*Bucket) error{
		"put": func(b *Bucket) error {
			_, err := b.Put(background, "k", bodyOf([]byte("late")), Attributes{}, nil)
			return err
		},
		"stream": func(b *Bucket) error {
			_, err := b.Put(background, "k", bodyOf(noise(1, 5000)), Attributes{}, nil)
			return err
		},
		"delete-nothing": func(b *Bucket) error {
			_, err := b.Delete(background, []Deletion{{Key: "absent"}})
			return err
		},
		"configure": func(b *Bucket) error { return b.Configure(background, func(*BucketInfo) error { return nil }) },
	} {
		one, two := shared(), shared()
		old := create(t, open(t, one, tiny), BucketInfo{Name: name})
		put(t, old, "k", noise(2, 5000))
		next := find(t, open(t, two, tiny), name)
		old.checked.Store(new(time.Now()))
		wantError(t, change(old), ErrUnavailable)
		_, err := old.List(background, Query{Limit: 1})
		wantError(t, err, ErrUnavailable)
		expect(t, next, "k", noise(2, 5000))
		must(t, errors.Join(old.catalog.Close(), next.catalog.Close()))
	}
}

func TestAFencedOwnerAcknowledgesNothing(t *testing.T) { testFenced(t, mem.New(1).Shared) }

func TestAFencedOwnerAcknowledgesNothingOnHDFS(t *testing.T) {
	t.Parallel()
	url := hdfstest.Shared(t).URL()
	testFenced(t, func() store.Store {
		s, err := hdfs.Open(url, hdfs.Options{})
		must(t, err)
		t.Cleanup(func() { _ = s.Close() })
		return s
	})
}

func TestWhatAFailedDeletionLeftIsClearedAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		one, two := join(t, s.Shared(), "one"), join(t, s.Shared(), "two")
		create(t, one, BucketInfo{Name: "b"})
		s.SetHook(func(o mem.Op) error {
			if o.Kind == "remove" && strings.HasPrefix(o.Path, bucketsDir) {
				return errInjected
			}
			return nil
		})
		wantError(t, one.DeleteBucket(background, "b"), errInjected)
		s.SetHook(nil)
		wantError(t, two.CreateBucket(background, BucketInfo{Name: "b"}), ErrUnavailable)
		quiesce()
		create(t, two, BucketInfo{Name: "b"})
	})
}

func TestOtherServersLearnTheSizeOfARecoveredBucket(t *testing.T) {
	s, _, b := fresh(t)
	put(t, b, "k", noise(1, 5000))
	image := s.Crash()
	c := open(t, image, config{})
	find(t, c, "b")
	if peeked, err := fileset.Peek(image.View(bucketPath("b"))); err != nil || peeked.LiveBytes != 5000 {
		t.Fatalf("the manifest counts %d bytes: %v", peeked.LiveBytes, err)
	}
}
