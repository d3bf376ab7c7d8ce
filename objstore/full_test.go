package objstore

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/varve-storage/varve/internal/store/mem"
)

const (
	fullStoreBytes = 32 << 20
	// keptBytes is the part of the reserve that only compaction may use.
	keptBytes = fullStoreBytes / 8 * 3 / 4
)

// onFullStore gives run a bucket that has refused a put, and the keys of its objects.
func onFullStore(t *testing.T, objectBytes int, prepare func(*Bucket), run func(t *testing.T, s *mem.Store, b *Bucket, keys []string)) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		s.SetCapacity(fullStoreBytes)
		b := create(t, open(t, s, config{}), BucketInfo{Name: "b"})
		if prepare != nil {
			prepare(b)
		}
		var keys []string
		data := noise(1, objectBytes)
		for range 4 { // compaction makes less room each time
			must(t, b.catalog.Compact(background, "b", nil))
			untilRefused(t, func() error {
				key := fmt.Sprint(len(keys))
				_, err := b.Put(background, key, bodyOf(data), Attributes{}, nil)
				if err == nil {
					keys = append(keys, key)
				}
				return err
			})
		}
		quiesce()
		run(t, s, b, keys)
		quiesce()
		audit(t, b)
	})
}

func untilRefused(t *testing.T, f func() error) (accepted int) {
	t.Helper()
	for ; ; accepted++ {
		if err := f(); err != nil {
			wantError(t, err, ErrNoSpace)
			return accepted
		}
	}
}

func wantFree(t *testing.T, s *mem.Store, least int64) {
	t.Helper()
	if usage, err := s.Usage(); err != nil || usage.FreeBytes < least {
		t.Fatalf("%d bytes are free, want %d: %v", usage.FreeBytes, least, err)
	}
}

// removeEveryOther leaves no file empty, so space comes back only by rewriting.
func removeEveryOther(t *testing.T, b *Bucket, keys []string) {
	t.Helper()
	for i := 0; i < len(keys); i += 2 {
		_, err := b.Delete(background, []Deletion{{Key: keys[i], Version: NullVersion}})
		must(t, err)
	}
	quiesce()
	put(t, b, "large", noise(2, fullStoreBytes/4))
}

func TestSingleDeletesLeaveCompactionItsRoom(t *testing.T) {
	onFullStore(t, 8000, nil, func(t *testing.T, _ *mem.Store, b *Bucket, keys []string) {
		removeEveryOther(t, b, keys)
	})
}

func TestAFullStoreGetsEvenALittleSpaceBack(t *testing.T) {
	onFullStore(t, 30_000, nil, func(t *testing.T, _ *mem.Store, b *Bucket, keys []string) {
		var few []string
		for i := 0; i < len(keys); i += 25 {
			few = append(few, keys[i])
		}
		remove(t, b, few...)
		quiesce()
		put(t, b, "new", noise(2, len(few)*30_000/2))
	})
}

func TestDeleteMarkersLeaveCompactionItsRoom(t *testing.T) {
	onFullStore(t, 30_000, nil, func(t *testing.T, s *mem.Store, b *Bucket, keys []string) {
		must(t, b.Configure(background, func(info *BucketInfo) error {
			info.Versioning = VersioningEnabled
			return nil
		}))
		markers := untilRefused(t, func() error {
			_, err := b.Delete(background, []Deletion{{Key: strings.Repeat("k", maxKeyBytes)}})
			return err
		})
		if wantFree(t, s, keptBytes); markers < 100 {
			t.Fatalf("only %d markers were made", markers)
		}
		removeEveryOther(t, b, keys)
	})
}

func TestAbortsLeaveCompactionItsRoom(t *testing.T) {
	var uploads []UploadID
	start := func(b *Bucket) {
		for range 1000 {
			id, _ := startUpload(t, b, "k")
			uploads = append(uploads, id)
		}
	}
	onFullStore(t, 30_000, start, func(t *testing.T, s *mem.Store, b *Bucket, keys []string) {
		for _, id := range uploads {
			must(t, b.AbortUpload(background, "k", id))
		}
		wantFree(t, s, keptBytes/2)
		removeEveryOther(t, b, keys)
	})
}

func TestEmptyPartsNeedRoom(t *testing.T) {
	var id UploadID
	start := func(b *Bucket) { id, _ = startUpload(t, b, "k") }
	onFullStore(t, 30_000, start, func(t *testing.T, s *mem.Store, b *Bucket, _ []string) {
		number := 0
		untilRefused(t, func() error {
			number++
			_, err := b.PutPart(background, "k", id, number, bodyOf(nil))
			return err
		})
		wantFree(t, s, keptBytes)
	})
}

func TestBucketSettingsLeaveCompactionItsRoom(t *testing.T) {
	var buckets []*Bucket
	start := func(b *Bucket) {
		for i := range 150 {
			buckets = append(buckets, create(t, b.catalog, BucketInfo{Name: fmt.Sprint("b", i)}))
		}
	}
	onFullStore(t, 30_000, start, func(t *testing.T, s *mem.Store, _ *Bucket, _ []string) {
		tag := func(b *Bucket, tags ...Pair) error {
			return b.Configure(background, func(info *BucketInfo) error {
				info.Tags = tags
				return nil
			})
		}
		for _, b := range buckets {
			if err := tag(b, Pair{"n", strings.Repeat("v", 24<<10)}); err != nil {
				wantError(t, err, ErrNoSpace)
			}
		}
		wantFree(t, s, keptBytes-64<<10)
		must(t, tag(buckets[0]))
	})
}

func TestWritesThatWaitTogetherDoNotShareTheirRoom(t *testing.T) {
	onFullStore(t, 30_000, nil, func(t *testing.T, s *mem.Store, b *Bucket, keys []string) {
		remove(t, b, keys[:100]...)
		quiesce()
		proceed := make(chan struct{})
		s.SetHook(func(op mem.Op) error {
			if op.Kind == "append" {
				<-proceed
			}
			return nil
		})
		var clients sync.WaitGroup
		for i := range 40 {
			clients.Go(func() {
				_, err := b.Put(background, fmt.Sprint("new", i), bodyOf(noise(2, defaultPieceBytes)), Attributes{}, nil)
				if err != nil && !errors.Is(err, ErrNoSpace) {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		close(proceed)
		clients.Wait()
		wantFree(t, s, keptBytes)
	})
}
