package volume

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

var errInjected = errors.New("injected fault")

// crash is a store after a crash, and the states that its volume may be in.
type crash struct {
	image          *mem.Store
	before         mem.Op
	oldest, newest int
}

// history records each state of a volume, and a crash at every store operation.
type history struct {
	mu        sync.Mutex // guards all
	states    [][]byte
	committed int
	crashes   []crash
	faults    *rand.Rand // fails some operations, unless nil
}

func (h *history) watch(s *mem.Store) {
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "read" {
			return nil
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		image := s.Crash
		if len(h.crashes)%5 == 4 {
			image = s.Kill
		}
		h.crashes = append(h.crashes, crash{image(), o, h.committed, len(h.states) - 1})
		if h.faults != nil && h.faults.IntN(12) == 0 {
			return errInjected
		}
		return nil
	})
}

func (h *history) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

// retried repeats f while it meets injected faults.
func retried(t *testing.T, f func() error) {
	t.Helper()
	err := f()
	for tries := 0; errors.Is(err, errInjected) && tries < 50; tries++ {
		err = f()
	}
	must(t, err)
}

// verify recovers from a crash and returns the state that the volume is in.
func (h *history) verify(t *testing.T, at crash) (*Catalog, *Volume, []byte) {
	t.Helper()
	c := open(t, at.image, tiny)
	v, err := c.Attach("v", "test")
	if err != nil {
		t.Fatalf("crash before %v: %v", at.before, err)
	}
	got := read(t, v, 0, v.Size())
	if !slices.ContainsFunc(h.states[at.oldest:at.newest+1], func(s []byte) bool { return bytes.Equal(s, got) }) {
		t.Fatalf("crash before %v: the volume is in none of states %d to %d; it is in state %d", at.before,
			at.oldest, at.newest, slices.IndexFunc(h.states, func(s []byte) bool { return bytes.Equal(s, got) }))
	}
	return c, v, got
}

func TestPowerLossAtEveryStoreOperation(t *testing.T) {
	t.Run("healthy store", func(t *testing.T) { testPowerLoss(t, false) })
	t.Run("failing store", func(t *testing.T) { testPowerLoss(t, true) })
}

func testPowerLoss(t *testing.T, faults bool) {
	const size = 48*BlockSize + 100
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		v := create(t, c, "v", size)
		h := &history{states: [][]byte{make([]byte, size)}}
		if faults {
			h.faults = rand.New(rand.NewPCG(seed, 1))
		}
		h.watch(s)
		for range 100 {
			o, next := randomOp(rng, size), slices.Clone(h.states[len(h.states)-1])
			o.onModel(next)
			h.locked(func() { h.states = append(h.states, next) })
			retried(t, func() error { return o.onVolume(v) })
			if rng.IntN(3) == 0 {
				retried(t, v.Commit)
				h.locked(func() {
					h.committed = len(h.states) - 1
					h.crashes = append(h.crashes, crash{s.Crash(), mem.Op{Kind: "nothing"}, h.committed, h.committed})
				})
			}
		}
		h.locked(func() { h.faults = nil })
		closeCatalog(t, c)
		last := len(h.states) - 1
		h.crashes = append(h.crashes, crash{s.Crash(), mem.Op{Kind: "nothing"}, last, last})

		t.Logf("%d crashes", len(h.crashes))
		for i, at := range h.crashes {
			// Some recoveries lose power themselves, at each of their operations.
			again := &history{states: h.states[:at.newest+1], committed: at.oldest}
			if i%16 == 0 || i%16 == 9 {
				again.watch(at.image)
			}
			c, v, state := h.verify(t, at)
			at.image.SetHook(nil)
			for _, at := range again.crashes {
				c, _, _ := again.verify(t, at)
				closeCatalog(t, c)
			}
			// What was recovered stays, and can be built on.
			o := randomOp(rng, size)
			o.onModel(state)
			must(t, o.onVolume(v))
			must(t, v.Commit())
			after := open(t, at.image.Crash())
			expect(t, attach(t, after, "v"), 0, state)
			closeCatalog(t, after)
			closeCatalog(t, c)
		}
	})
}

func TestCreateAndDeleteAreAtomic(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, _ *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		h := &history{states: [][]byte{nil}}
		h.watch(s)
		v := create(t, c, "v", 1<<20)
		s.SetHook(nil)
		creating := len(h.crashes)
		data := fill(7, 1<<20)
		write(t, v, data, 0)
		must(t, v.Commit())
		must(t, v.Close())
		h.watch(s)
		must(t, c.Delete("v"))
		s.SetHook(nil)
		if files := s.Crash().Files(); len(files) != 0 {
			t.Fatalf("Delete left %v", files)
		}
		for i, at := range h.crashes {
			after := open(t, at.image)
			v, err := after.Attach("v", "test")
			switch {
			case errors.Is(err, ErrNotFound):
				expect(t, create(t, after, "v", 1<<20), 0, make([]byte, 1<<20))
			case err != nil:
				t.Fatalf("crash before %v: %v", at.before, err)
			case i < creating:
				expect(t, v, 0, make([]byte, 1<<20))
			default:
				expect(t, v, 0, data)
			}
			closeCatalog(t, after)
		}
		closeCatalog(t, c)
	})
}
