package objstore

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/varve-storage/varve/internal/store/mem"
)

// crash is a store after a crash, and how many steps had been acknowledged.
type crash struct {
	image  *mem.Store
	before mem.Op
	done   int
	idle   bool // no further step had begun
}

// recorder takes a crash at every store operation.
type recorder struct {
	mu      sync.Mutex // guards all
	crashes []crash
	done    int
	faults  *rand.Rand // fails some operations, unless nil
	burst   int        // how many more are to fail in a row
}

func watch(s *mem.Store, faults *rand.Rand) *recorder {
	r := &recorder{faults: faults}
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "read" {
			return nil
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		image := s.Crash
		if len(r.crashes)%5 == 4 {
			image = s.Kill
		}
		r.crashes = append(r.crashes, crash{image: image(), before: o, done: r.done})
		if r.faults != nil && r.faults.IntN(25) == 0 {
			r.burst = []int{1, 1, 8}[r.faults.IntN(3)]
		}
		if r.burst == 0 {
			return nil
		}
		r.burst--
		return errInjected
	})
	return r
}

func (r *recorder) acknowledged(s *mem.Store) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done++
	r.crashes = append(r.crashes, crash{image: s.Crash(), done: r.done, idle: true})
}

// recovered opens a crashed store, and checks that its bucket is in one of the states.
func recovered(t *testing.T, at crash, states []state) (*Catalog, *Bucket, state) {
	t.Helper()
	c := open(t, at.image, tiny)
	status, err := c.Status(background, "b")
	b := find(t, c, "b")
	if x := b.index.Load(); err != nil || status.Objects != x.objects || status.Uploads != int64(x.uploads.Len()) || status.LiveBytes != x.liveBytes {
		t.Fatalf("a crash before %v left the status %+v (%v) for %+v", at.before, status, err, x)
	}
	got := stateOf(t, b)
	if !slices.ContainsFunc(states, func(s state) bool { return slices.Equal(s, got) }) {
		t.Fatalf("after %d steps, a crash before %v left\n%s\nwant\n%s", at.done, at.before, strings.Join(got, "\n"), strings.Join(states[0], "\n"))
	}
	return c, b, got
}

func TestPowerLossAtEveryStoreOperation(t *testing.T) {
	t.Parallel()
	for name, failing := range map[string]bool{"healthy store": false, "failing store": true} {
		t.Run(name, func(t *testing.T) {
			someSeeds(t, (*seedCount+1)/2, func(t *testing.T, seed uint64, rng *rand.Rand) { testPowerLoss(t, seed, rng, failing, tiny, 50) })
		})
		t.Run(name+", closed after every step", func(t *testing.T) {
			fewSeeds(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
				synctest.Test(t, func(t *testing.T) { testPowerLoss(t, seed, rng, failing, hasty, 25) })
			})
		})
	}
}

func testPowerLoss(t *testing.T, seed uint64, rng *rand.Rand, failing bool, with config, steps int) {
	s := mem.New(seed)
	c := open(t, s, with)
	m := newModel(t, rng, create(t, c, BucketInfo{Name: "b"}))
	var faults *rand.Rand
	if failing {
		faults = rand.New(rand.NewPCG(seed, 1))
	}
	states, r := []state{m.state()}, watch(s, faults)
	for i := range steps {
		if m.step(); i%20 == 19 {
			m.compact()
		}
		states = append(states, m.state())
		if r.acknowledged(s); with == hasty {
			m.reopen()
		}
	}
	m.checkState()
	if err := c.Close(); !errors.Is(err, errInjected) {
		must(t, err)
	}

	t.Log(len(r.crashes), "crashes")
	for i, at := range r.crashes {
		allowed := states[at.done:min(at.done+2, len(states))]
		if at.idle {
			allowed = allowed[:1]
		}
		again := &recorder{}
		if i%64 == 9 { // some recoveries lose power themselves
			again = watch(at.image, nil)
		}
		c, b, got := recovered(t, at, allowed)
		if i%4 == 1 { // what was recovered stays, whatever is done next
			put(t, b, "next", []byte("x"))
			must(t, c.Compact(background, "b", nil))
			audit(t, b)
			at.image.SetHook(nil)
			next := stateOf(t, b)
			if without := slices.DeleteFunc(slices.Clone(next), func(s string) bool { return strings.Contains(s, "Key:next") }); !slices.Equal(without, got) {
				t.Fatalf("a put and a compaction after a crash before %v changed other objects", at.before)
			}
			allowed = append(slices.Clone(allowed), next)
			after, _, _ := recovered(t, crash{image: at.image.Crash()}, []state{next})
			must(t, after.Close())
		}
		must(t, c.Close())
		for _, at := range again.crashes {
			c, _, _ := recovered(t, at, allowed)
			must(t, c.Close())
		}
		r.crashes[i].image = nil
	}
}

func TestCreateAndDeleteAreAtomic(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, _ *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		r := watch(s, nil)
		b := create(t, c, BucketInfo{Name: "b", Owner: "ann"})
		s.SetHook(nil)
		put(t, b, "k", noise(1, 5000))
		wantError(t, c.DeleteBucket(background, "b"), ErrBucketNotEmpty)
		remove(t, b, "k")
		deleting := watch(s, nil)
		must(t, c.DeleteBucket(background, "b"))
		if s.SetHook(nil); len(s.Crash().Files()) > 0 {
			t.Fatalf("DeleteBucket left %v", s.Files())
		}
		for _, at := range append(r.crashes, deleting.crashes...) {
			after := open(t, at.image, tiny)
			b, err := after.Bucket(background, "b")
			if errors.Is(err, ErrNoSuchBucket) {
				if files := at.image.Files(); len(files) > 0 {
					t.Fatalf("a crash before %v left %v", at.before, files)
				}
				b = create(t, after, BucketInfo{Name: "b", Owner: "ann"})
			} else {
				must(t, err)
			}
			if got := stateOf(t, b); len(got) != 1 || b.Info().Owner != "ann" {
				t.Fatalf("a crash before %v left %v in %+v", at.before, got, b.Info())
			}
		}
	})
}

// A put that failed may still be in its file, until the manifest says where that ends.
func TestDeletingAFailedPutIsFinal(t *testing.T) {
	s, _, b := fresh(t)
	put(t, b, "other", nil)
	var broken bool
	s.SetHook(func(o mem.Op) error {
		if broken = broken || o.Kind == "sync"; broken {
			return errInjected
		}
		return nil
	})
	_, err := b.Put(background, "k", bodyOf([]byte("x")), Attributes{}, nil)
	wantError(t, err, errInjected)
	_, err = b.Delete(background, []Deletion{{Key: "k"}})
	wantError(t, err, errInjected)
	s.SetHook(nil)
	remove(t, b, "k")
	_, err = find(t, open(t, s.Kill(), config{}), "b").Stat(background, "k", Latest)
	wantError(t, err, ErrNoSuchKey)
}
