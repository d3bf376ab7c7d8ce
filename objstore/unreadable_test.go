package objstore

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"reflect"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/testenv"
)

// smallBucket returns the bucket "b" as a kill and as a clean stop leave it, and its objects.
func smallBucket(t *testing.T) (killed, closed *mem.Store, objects map[string][]byte) {
	s := mem.New(1)
	c := open(t, s.Shared(), config{pieceBytes: 2048})
	b := create(t, c, BucketInfo{Name: "b"})
	put(t, b, "large", noise(1, 9000)) // so that compaction has a reason
	objects = map[string][]byte{"large": noise(2, 14000), "small": noise(3, 100)}
	for _, key := range slices.Sorted(maps.Keys(objects)) {
		put(t, b, key, objects[key])
	}
	killed = s.Kill()
	must(t, c.Close())
	return killed, s, objects
}

// verdicts is what every reader makes of a store.
type verdicts struct {
	CheckDamaged, SalvageDamaged  []Damage
	CheckLost, SalvageLost, Opens bool
	Salvaged                      int64
	// The bytes of each object that come before an error, before and after compaction.
	Read []int
}

func askReaders(t *testing.T, s *mem.Store, objects map[string][]byte) (got verdicts) {
	report, _, err := check(t.Context(), s.View(bucketPath("b")), "b", false, nil)
	must(t, err)
	salvaged, err := salvage(t.Context(), s.View(bucketPath("b")), "b", func(SalvagedObject, io.Reader) error { return nil })
	must(t, err)
	got = verdicts{report.Damaged, salvaged.Damaged, len(report.Lost) > 0, len(salvaged.Lost) > 0, false, salvaged.Objects, nil}
	c := open(t, s, config{})
	defer func() { must(t, c.Close()) }()
	b, err := c.Bucket(background, "b")
	if got.Opens = err == nil; !got.Opens {
		wantError(t, err, datafile.ErrDamaged)
		return got
	}
	for range 2 {
		for _, key := range slices.Sorted(maps.Keys(objects)) {
			_, data, err := get(b, key, Latest)
			if !bytes.HasPrefix(objects[key], data) || (len(data) < len(objects[key]) && !errors.Is(err, datafile.ErrDamaged)) {
				t.Fatalf("%s gave %d bytes and %v", key, len(data), err)
			}
			got.Read = append(got.Read, len(data))
		}
		must(t, c.Compact(background, "b", nil))
	}
	return got
}

func TestAnUnreadableSectorCostsWhatACorruptedOneDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		killed, closed, objects := smallBucket(t)
		partial := 0
		for _, s := range []*mem.Store{killed, closed} {
			for sector := range s.BadSectors(testenv.LongEnabled()) {
				got, want := askReaders(t, sector.Unreadable, objects), askReaders(t, sector.Corrupted, objects)
				if !reflect.DeepEqual(got, want) {
					t.Errorf("%v:\nunreadable %+v\ncorrupted  %+v", sector, got, want)
				}
				if got.Opens && len(got.CheckDamaged) > 0 {
					partial++
				}
			}
		}
		if partial == 0 {
			t.Error("no sector cost just one object")
		}
	})
}

func TestAnOutageEndsASalvage(t *testing.T) {
	_, s, objects := smallBucket(t)
	for _, cause := range []error{syscall.EIO, syscall.EMFILE} {
		for spared, met := int64(0), true; met; spared++ {
			var reads atomic.Int64
			s.SetHook(func(o mem.Op) error {
				if o.Kind == "read" && reads.Add(1) > spared {
					return cause
				}
				return nil
			})
			result, err := salvage(t.Context(), s.View(bucketPath("b")), "b", func(SalvagedObject, io.Reader) error { return nil })
			if met = err != nil; errors.Is(err, datafile.ErrDamaged) || (!met && (result.Objects != int64(len(objects)) || result.Lost != nil)) {
				t.Fatalf("%v after %d reads: %+v and %v", cause, spared, result, err)
			}
		}
	}
}
