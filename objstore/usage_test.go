package objstore

import (
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestAUserPaysForOldVersionsAndUnfinishedUploads(t *testing.T) {
	s := mem.New(1)
	c := open(t, s, tiny)
	b := create(t, c, BucketInfo{Name: "b", Owner: "ann", Versioning: VersioningEnabled})
	put(t, b, "k", noise(1, 100))
	put(t, b, "k", noise(2, 20))
	startUpload(t, b, "k", noise(3, 3))
	image := s.Crash()
	for _, c := range []*Catalog{c, open(t, image, tiny)} {
		if got, err := c.LiveBytesOf(background, "ann"); err != nil || got != 123 {
			t.Fatalf("got %d and %v, want 123", got, err)
		}
	}
}

func TestAUsersBytesStayExactWithoutAskingTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, hasty)
		want := func(bytes int64) {
			t.Helper()
			s.SetHook(func(o mem.Op) error {
				t.Errorf("counting took %v", o)
				return nil
			})
			got, err := c.LiveBytesOf(background, "ann")
			if s.SetHook(nil); err != nil || got != bytes {
				t.Fatalf("got %d and %v, want %d", got, err, bytes)
			}
		}
		_, err := c.LiveBytesOf(background, "ann")
		must(t, err)
		a, b := create(t, c, BucketInfo{Name: "a", Owner: "ann"}), create(t, c, BucketInfo{Name: "b", Owner: "ann"})
		put(t, create(t, c, BucketInfo{Name: "c", Owner: "bob"}), "k", noise(1, 7))
		put(t, a, "k", noise(1, 100))
		startUpload(t, b, "k", noise(1, 20))
		want(120)
		put(t, a, "k", noise(1, 300))
		must(t, b.Remove(background))
		want(300)
		a.Release()
		time.Sleep(2*usageTime + time.Millisecond)
		wantOpen(t, c, 1)
		want(300)
	})
}

func TestACommitDuringARefreshIsCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		one, two := join(t, s.Shared(), "one"), join(t, s.Shared(), "two")
		b := create(t, one, BucketInfo{Name: "b", Owner: "ann"})
		create(t, two, BucketInfo{Name: "far"})
		var fired atomic.Bool
		s.SetHook(func(o mem.Op) error {
			if o.Kind == "read" && strings.HasPrefix(o.Path, "buckets/far") && !fired.Swap(true) {
				put(t, b, "k", noise(1, 100))
			}
			return nil
		})
		if got, err := one.LiveBytesOf(background, "ann"); err != nil || got != 100 {
			t.Fatalf("got %d and %v, want 100", got, err)
		}
	})
}
