package volume

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/store/mem"
)

// spoil flips a bit in the one block that is filled with b.
func spoil(s *mem.Store, b byte) {
	for path := range s.Files() {
		s.Damage(path, func(p []byte) []byte {
			if at := bytes.Index(p, fill(b, BlockSize)); at >= 0 {
				return flip(int64(at) + 100)(p)
			}
			return p
		})
	}
}

func TestCheckNamesWhoSeesTheDamage(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	defer closeCatalog(t, c)
	v := create(t, c, "v", 3*BlockSize)
	write(t, v, slices.Concat(fill(1, BlockSize), fill(2, BlockSize), fill(3, BlockSize)), 0)
	snap(t, c, "v@a")
	must(t, c.Clone("v@a", "w"))
	write(t, v, fill(4, BlockSize), 0)
	snap(t, c, "v@b")
	write(t, attach(t, c, "w"), fill(5, BlockSize), BlockSize)
	spoil(s, 1)
	spoil(s, 2)
	expectDamage := func(name string, want ...Damage) {
		t.Helper()
		report, err := c.Check(t.Context(), name, nil)
		if err != nil || !reflect.DeepEqual(report.Damaged, want) || report.Lost != nil || report.OK() != (want == nil) {
			t.Fatalf("%s: %+v, %v", name, report, err)
		}
	}
	first, second, both := []Range{{0, BlockSize}}, []Range{{BlockSize, BlockSize}}, []Range{{0, 2 * BlockSize}}
	expectDamage("v", Damage{"v", second}, Damage{"v@a", both}, Damage{"v@b", second}, Damage{"w (a clone)", both})
	expectDamage("w", Damage{"w", first})
	if got := info(t, c, "v"); !slices.Equal(got.Damaged, second) || got.LastCheck.OK() {
		t.Fatalf("%+v", got)
	}

	write(t, v, fill(6, BlockSize), BlockSize)
	must(t, c.HandOver("w", "other")) // which drops its client
	must(t, errors.Join(c.Delete("w"), c.DeleteSnapshot("v@a"), c.DeleteSnapshot("v@b")))
	c.cleanUp(true)
	expectDamage("v")
	must(t, c.Compact(t.Context(), "v", nil))
	if report, err := c.Check(t.Context(), "v", nil); err != nil || report.Flaws != nil {
		t.Fatalf("%+v, %v", report, err)
	}
}

func TestCheckReportsEveryChangeToAnyFile(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		model := make([]byte, 64*BlockSize)
		v := create(t, c, "v", int64(len(model)))
		for i := range 40 {
			o := randomOp(rng, v.Size())
			o.onModel(model)
			if must(t, errors.Join(o.onVolume(v), v.Commit())); i == 20 {
				must(t, c.Compact(t.Context(), "v", nil))
			}
		}
		clean := func(s *mem.Store) bool {
			before := s.Files()
			report, _, err := check(t.Context(), s, "v", false, nil)
			if err != nil || !maps.Equal(before, s.Files()) {
				t.Fatalf("the check changed files, or gave %v", err)
			}
			return report.OK() && report.Flaws == nil
		}
		if !clean(s.Kill()) {
			t.Fatal("a killed server's store is called damaged")
		}
		if closeCatalog(t, c); !clean(s) {
			t.Fatal("a sound store is called damaged")
		}
		for path, size := range s.Files() {
			changes := []func([]byte) []byte{func([]byte) []byte { return nil }, flip(0), flip(size - 1)}
			for range 20 {
				at := rng.Int64N(size)
				changes = append(changes, flip(at), flip(at%300), flip(size-1-at%min(size, 9000)), func(p []byte) []byte { return p[:at] })
			}
			for i, change := range changes {
				image := s.Kill()
				if image.Damage(path, change); clean(image) {
					t.Fatalf("change %d to %s went unreported", i, path)
				}
				checkNeverWrong(t, image, model, path)
			}
		}
	})
}

func TestScrubFindsDamageAndRebuildsAFooter(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	write(t, create(t, c, "v", 2*BlockSize), append(fill(1, BlockSize), fill(2, BlockSize)...), 0)
	closeCatalog(t, c)
	s = s.Kill()
	c = open(t, s, restless, func(s *shared) { s.scrubInterval = time.Millisecond })
	defer closeCatalog(t, c)
	path, _ := only(t, s, ".data")
	s.Damage(path, func(p []byte) []byte { return flip(int64(len(p) - 1))(p) })
	eventually(t, "the file to be rewritten", func() bool { return s.Files()[path] == 0 })
	holds(t, c, "v", append(fill(1, BlockSize), fill(2, BlockSize)...))
	spoil(s, 2)
	eventually(t, "the damage to be found", func() bool { return !info(t, c, "v").LastCheck.OK() })
	if got := info(t, c, "v"); !slices.Equal(got.Damaged, []Range{{BlockSize, BlockSize}}) || c.Stats().ScrubbedBytes == 0 {
		t.Fatalf("%+v", got)
	}
}

func TestSalvageCopiesWhatIsLeftAndChangesNothing(t *testing.T) {
	store := t.TempDir()
	for i := range int64(3) { // a file for each block
		c, err := Open(store, Options{})
		if must(t, err); i == 0 {
			must(t, c.Create("v", 4*BlockSize))
		}
		write(t, attach(t, c, "v"), fill(byte(i+1), BlockSize), i*BlockSize)
		must(t, c.Close())
	}
	files := func(pattern string) []string {
		paths, err := filepath.Glob(filepath.Join(store, "volumes/v", pattern))
		must(t, err)
		return paths
	}
	data := files("*.data")
	content, err := os.ReadFile(data[0])
	must(t, errors.Join(err, os.WriteFile(data[0], flip(5000)(content), 0o600), os.Remove(data[1])))
	for _, want := range []struct {
		blocks int64
		lost   string
	}{{4, filepath.Base(data[1]) + " is missing"}, {3, "manifest file is missing"}} {
		before := files("*")
		image, err := os.Create(filepath.Join(t.TempDir(), "image"))
		must(t, err)
		got, err := Salvage(t.Context(), store, "v", Options{}, image, nil)
		must(t, errors.Join(err, image.Close()))
		content, err := os.ReadFile(image.Name())
		if err != nil || got.SizeBytes != want.blocks*BlockSize || !slices.Equal(got.Damaged, []Range{{0, BlockSize}}) || len(got.Lost) != 1 ||
			!strings.Contains(got.Lost[0], want.lost) || !bytes.Equal(content, append(make([]byte, 2*BlockSize), fill(3, BlockSize)...)) {
			t.Fatalf("%+v, %v", got, err)
		}
		if report, err := CheckStore(t.Context(), store, "v", Options{}, nil); err != nil || !slices.Equal(report.Lost, got.Lost) || !slices.Equal(before, files("*")) {
			t.Fatalf("%+v, %v; or files have changed", report, err)
		}
		for _, path := range files("*.manifest") {
			must(t, os.Remove(path))
		}
	}
}

// scrubbing has a catalog scrub all the time, at that many bytes a second.
func scrubbing(rate int64) func(*shared) {
	return func(s *shared) { s.tick, s.scrubInterval, s.scrubRate = time.Second, time.Second, rate }
}

func TestAScrubGoesOnAfterACloseARestoreAndAKill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s)
		write(t, create(t, c, "v", 40*BlockSize), append(fill(1, BlockSize), fill(2, 39*BlockSize)...), 0)
		snap(t, c, "v@a")
		closeCatalog(t, c)
		s = s.Kill()
		spoil(s, 1)
		for run := 0; ; run++ {
			c = open(t, s, scrubbing(BlockSize))
			time.Sleep(4 * time.Second)
			must(t, c.Restore("v@a", true))
			time.Sleep(4 * time.Second)
			got, killed := info(t, c, "v"), s.Kill()
			if closeCatalog(t, c); !got.LastCheck.Time.IsZero() {
				if first := []Range{{0, BlockSize}}; run < 4 || !reflect.DeepEqual(got.LastCheck.Damaged, []Damage{{"v", first}, {"v@a", first}}) {
					t.Fatalf("run %d: %+v", run, got.LastCheck)
				}
				return
			} else if run == 12 {
				t.Fatal("the pass does not end")
			}
			if s = s.Kill(); run%2 == 0 {
				s = killed
			}
		}
	})
}

func TestAVolumeFromTheFutureIsScrubbedWithItsOpenFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, weekly := mem.New(1), func(s *shared) { s.tick = time.Second }
		c := open(t, s)
		ahead := time.Now().AddDate(1, 0, 0)
		must(t, create(t, c, "v", BlockSize).disk.Configure(func(m *disk.Meta) error { m.Created, m.Scrubbed = ahead, ahead; return nil }))
		closeCatalog(t, c)
		s = s.Kill()
		c = open(t, s, weekly)
		defer closeCatalog(t, c)
		v := attach(t, c, "v")
		write(t, v, fill(1, BlockSize), 0)
		drain(t, v)
		spoil(s, 1)
		time.Sleep(time.Minute)
		if got := info(t, c, "v").LastCheck; got.Time.After(time.Now()) || len(got.Damaged) != 1 {
			t.Fatalf("%+v", got)
		}
	})
}

func TestACloneThatIsDeletedDuringItsCheckIsNotCalledDamaged(t *testing.T) {
	c := open(t, mem.New(1), tiny)
	defer closeCatalog(t, c)
	v := create(t, c, "v", 200*BlockSize)
	write(t, v, fill(1, 200*BlockSize), 0)
	snap(t, c, "v@a")
	must(t, errors.Join(v.Close(), c.Clone("v@a", "w")))
	var once sync.Once
	report, err := c.Check(t.Context(), "w", func(_, _ int64) {
		once.Do(func() {
			must(t, errors.Join(c.Delete("w"), c.Delete("v")))
			c.cleanUp(true)
		})
	})
	if !errors.Is(err, ErrClosed) {
		t.Fatalf("%+v, %v", report, err)
	}
}
