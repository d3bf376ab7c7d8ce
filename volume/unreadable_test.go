package volume

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/testenv"
)

// imageInMemory is where a salvage writes to.
type imageInMemory []byte

func (m imageInMemory) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:], p), nil }

// crashedVolume returns a killed store whose volume "v" has a sealed file, an open one, and
// a log with an unused tail. The first two blocks of the sealed file are dead.
func crashedVolume(t *testing.T) (killed *mem.Store, model []byte) {
	s := mem.New(1)
	c := open(t, s)
	defer closeCatalog(t, c)
	model = make([]byte, 12*BlockSize)
	v := create(t, c, "v", int64(len(model)))
	for i, step := range []struct {
		first, count int64
		then         string
	}{{0, 5, "drain"}, {5, 1, "seal"}, {0, 2, "drain"}, {6, 2, "drain"}, {8, 2, "log"}, {10, 1, "log"}} {
		o := op{step.first * BlockSize, step.count * BlockSize, fill(byte(i+1), step.count*BlockSize)}
		o.onModel(model)
		if must(t, o.onVolume(v)); step.then != "log" {
			drain(t, v)
			v.disk.Wait()
		}
		if must(t, v.Commit()); step.then == "seal" {
			must(t, v.disk.Seal())
		}
	}
	killed = s.Kill()
	log, _ := only(t, killed, ".log")
	killed.Damage(log, func(p []byte) []byte { return append(p, make([]byte, 3*store.Alignment)...) })
	return killed, model
}

// verdicts is what every reader makes of a store.
type verdicts struct {
	CheckDamaged, SalvageDamaged  []Range
	CheckLost, Flawed             bool
	SalvageLost, Opens, SendFails bool
	// The blocks that a client cannot read: at first, after compaction, and after a restart.
	Bad [3][]int64
	// Reported is what the volume knows to be damaged after one read of all of it.
	Reported []Range
}

func askReaders(t *testing.T, s *mem.Store, model []byte) (got verdicts) {
	report, _, err := check(t.Context(), s, "v", false, nil)
	must(t, err)
	for _, damage := range report.Damaged {
		got.CheckDamaged = append(got.CheckDamaged, damage.Ranges...)
	}
	image := make(imageInMemory, len(model))
	salvaged, err := salvage(t.Context(), s, "v", quietly, image, nil)
	must(t, err)
	got.CheckLost, got.Flawed = len(report.Lost) > 0, len(report.Flaws) > 0
	got.SalvageDamaged, got.SalvageLost = salvaged.Damaged, len(salvaged.Lost) > 0
	for _, r := range salvaged.Damaged {
		copy(image[r.Offset:][:r.Length], model[r.Offset:])
	}
	if !got.SalvageLost && !bytes.Equal(image, model) {
		t.Fatal("salvage gave wrong data and reported no loss")
	}

	before := s.Files()
	c := open(t, s.Shared())
	defer func() { closeCatalog(t, c) }()
	v, err := c.Attach("v", "test")
	if got.Opens = err == nil; !got.Opens {
		if !errors.Is(err, ErrDamaged) || !maps.Equal(before, s.Files()) {
			t.Fatalf("the volume did not open with %v, or its files were changed", err)
		}
		return got
	}
	if _, err := v.ReadAt(make([]byte, len(model)), 0); err != nil && !errors.Is(err, ErrDamaged) {
		t.Fatal(err)
	}
	got.Bad[0], got.Reported = badBlocks(t, v, model), info(t, c, "v").Damaged
	got.SendFails = c.Send(t.Context(), io.Discard, "v", "") != nil
	must(t, c.Compact(t.Context(), "v", nil))
	got.Bad[1] = badBlocks(t, v, model)
	closeCatalog(t, c)
	c = open(t, s.Shared())
	got.Bad[2] = badBlocks(t, attach(t, c, "v"), model)
	return got
}

func badBlocks(t *testing.T, v *Volume, model []byte) (bad []int64) {
	t.Helper()
	p := make([]byte, BlockSize)
	for off := int64(0); off < v.Size(); off += BlockSize {
		if _, err := v.ReadAt(p, off); errors.Is(err, ErrDamaged) {
			bad = append(bad, off/BlockSize)
		} else if err != nil || !bytes.Equal(p, model[off:][:BlockSize]) {
			t.Fatalf("offset %d gave wrong data, or %v", off, err)
		}
	}
	return bad
}

func TestAnUnreadableSectorCostsWhatACorruptedOneDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		killed, model := crashedVolume(t)
		recovered := killed.Kill()
		closeCatalog(t, open(t, recovered.Shared()))
		harmless, partial := 0, 0
		for _, s := range []*mem.Store{killed, recovered} {
			for sector := range s.BadSectors(testenv.LongEnabled()) {
				got, want := askReaders(t, sector.Unreadable, model), askReaders(t, sector.Corrupted, model)
				got.Flawed = got.Flawed && want.Flawed // in a tail, only an unreadable sector is worth a word
				if !reflect.DeepEqual(got, want) || got.Opens == got.CheckLost {
					t.Errorf("%v:\nunreadable %+v\ncorrupted  %+v", sector, got, want)
				}
				if got.Opens && got.Bad[0] == nil {
					harmless++
				} else if got.Opens {
					partial++
				}
			}
		}
		if harmless == 0 || partial == 0 {
			t.Errorf("%d sectors cost nothing, and %d some blocks", harmless, partial)
		}
	})
}

func TestAnUnreadableSectorIsNoTornTail(t *testing.T) {
	const page = store.Alignment
	killed, model := crashedVolume(t)
	log, content := only(t, killed, ".log")
	// The log ends with a batch of three pages, its mark, a batch of two, its mark, and the tail.
	lastMark := int64(len(content)) - 4*page
	for name, test := range map[string]struct {
		zeroedFrom, badFrom, badPages int64 // a power loss takes what was not synced
		opens                         bool
		bad                           []int64
	}{
		"a block of a commit whose mark a power loss took":     {lastMark, lastMark - page, 1, true, []int64{10}},
		"the summary of a commit whose mark a power loss took": {lastMark - 3*page, lastMark - 6*page, 1, false, nil},
		"a whole commit with its mark":                         {lastMark + page, lastMark - 2*page, 3, false, nil},
		"the end of a commit with its mark":                    {lastMark + page, lastMark - page, 2, true, []int64{10}},
		"two pages of the tail":                                {lastMark + page, lastMark + 2*page, 2, true, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := killed.Kill()
				s.Damage(log, func(p []byte) []byte { clear(p[test.zeroedFrom:]); return p })
				s.Spoil(log, test.badFrom, test.badPages*page)
				if got := askReaders(t, s, model); got.Opens != test.opens || !slices.Equal(got.Bad[2], test.bad) {
					t.Errorf("got %+v", got)
				}
			})
		})
	}
}

// failReads fails reads and opens with err, but for the first few, until the hook is cleared.
func failReads(s *mem.Store, spared int, err error) {
	left := make(chan struct{}, spared)
	s.SetHook(func(o mem.Op) error {
		if o.Kind != "read" && (o.Kind != "open" || errors.Is(err, syscall.EIO)) {
			return nil
		}
		select {
		case left <- struct{}{}:
			return nil
		default:
			return fmt.Errorf("%s: %w", o.Path, err)
		}
	})
}

func TestAnOutageIsNotDamage(t *testing.T) {
	for _, cause := range []error{syscall.EIO, syscall.EMFILE, os.ErrDeadlineExceeded} {
		t.Run(cause.Error(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				killed, model := crashedVolume(t)
				// Each piece of work meets the outage at each of its reads in turn.
				for name, work := range map[string]func(s *mem.Store, begin func()) error{
					"check": func(s *mem.Store, begin func()) error {
						begin()
						report, _, err := check(t.Context(), s, "v", false, nil)
						if err == nil && (!report.OK() || len(report.Flaws) > 0) {
							t.Fatalf("the check reported %+v", report)
						}
						return err
					},
					"salvage": func(s *mem.Store, begin func()) error {
						begin()
						result, err := salvage(t.Context(), s, "v", quietly, make(imageInMemory, len(model)), nil)
						if err == nil && len(result.Damaged)+len(result.Lost) > 0 {
							t.Fatalf("salvage reported %+v", result)
						}
						return err
					},
					"recovery": func(s *mem.Store, begin func()) error {
						begin()
						c := open(t, s.Shared())
						defer closeCatalog(t, c)
						return errorOf(c.Attach("v", "test"))
					},
					"reading and compaction": func(s *mem.Store, begin func()) error {
						c := open(t, s.Shared())
						defer closeCatalog(t, c)
						v := attach(t, c, "v")
						begin()
						err := errors.Join(errorOf(v.ReadAt(make([]byte, len(model)), 0)), c.Compact(t.Context(), "v", nil))
						if damaged := c.Owned()[0].Damaged; damaged != nil {
							t.Fatalf("the volume calls %v damaged", damaged)
						}
						return err
					},
				} {
					for spared, met := 0, true; met; spared += testenv.Size(3, 1) {
						s := killed.Kill()
						err := work(s, func() { failReads(s, spared, cause) })
						if met = err != nil; errors.Is(err, ErrDamaged) || (met && !errors.Is(err, cause)) || (!met && spared == 0) {
							t.Fatalf("%s, after %d reads: %v", name, spared, err)
						}
						s.SetHook(nil)
						if damaged := checkNeverWrong(t, s, model, name); damaged > 0 {
							t.Fatalf("%s, after %d reads: the outage has cost %d blocks", name, spared, damaged)
						}
					}
				}
			})
		})
	}
}

func TestCompactionWaitsForASectorThatFailsBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, model := crashedVolume(t)
		sealed := slices.Min(slices.DeleteFunc(slices.Collect(maps.Keys(s.Files())), func(path string) bool { return !strings.HasSuffix(path, ".data") }))
		c := open(t, s)
		defer closeCatalog(t, c)
		s.Spoil(sealed, 4*store.Alignment+512, 512)
		time.AfterFunc(time.Second, s.Mend)
		must(t, c.Compact(t.Context(), "v", nil))
		if s.Files()[sealed] != 0 {
			t.Fatal("the file was not rewritten")
		}
		expect(t, attach(t, c, "v"), 0, model)
	})
}

func TestAWhollyUnreadableFileIsLikeAMissingOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		killed, model := crashedVolume(t)
		for path, size := range killed.Files() {
			unreadable, missing := killed.Kill(), killed.Kill()
			unreadable.Spoil(path, 0, size)
			missing.Damage(path, func([]byte) []byte { return nil })
			if got, want := askReaders(t, unreadable, model), askReaders(t, missing, model); !reflect.DeepEqual(got, want) {
				t.Errorf("%s:\nunreadable %+v\nmissing    %+v", path, got, want)
			}
		}
	})
}
