package scrub

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store/mem"
)

const day = 24 * time.Hour

func TestAServerThatKeepsRestartingFinishesAPassWithAllItsFindings(t *testing.T) {
	for name, end := range map[string]func(*server) *mem.Store{"stop": (*server).stop, "kill": (*server).kill} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				memory, began := mem.New(1), time.Now()
				fill(t, memory, "a", began.Add(-day), 40, 40) // each file takes many runs
				flip(memory, 2)
				flip(memory, 70)
				var found []*fileset.Findings
				var scrubbed int64
				for runs := 0; len(found) == 0; runs++ {
					if runs == 30 {
						t.Fatal("the pass does not end")
					}
					s := start(t, memory, day)
					time.Sleep(7 * time.Second)
					memory, found, scrubbed = end(s), s.passes("a"), scrubbed+s.scrubbed.Load()
				}
				want := map[fileset.Record]string{{Seq: 1, Address: 2}: "0000000003.data", {Seq: 2, Address: 70}: "0000000005.data"}
				if got := found[0]; !maps.Equal(got.Damaged, want) || !got.Pass.Started.Equal(began) || len(got.Flaws)+len(got.Losses) > 0 {
					t.Errorf("got %+v in the pass %+v", got, got.Pass)
				}
				if stored := found[0].Pass.CheckedBytes; stored < 80*rate || scrubbed > stored*4/3 {
					t.Errorf("%d bytes were read to verify %d", scrubbed, stored)
				}
			})
		})
	}
}

func TestARestartKeepsAReportOfDamageUntilThatIsMended(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now().Add(-day), 50)
		flip(memory, 20)
		s := start(t, memory, day)
		time.Sleep(time.Hour)
		for _, damaged := range []int{1, 1, 0} {
			if memory = s.kill(); damaged == 0 {
				flip(memory, 20)
			}
			s = start(t, memory, day)
			time.Sleep(time.Hour)
			if found := s.passes("a"); len(found) != 1 || len(found[0].Damaged) != damaged || s.scrubbed.Load() > 2*rate {
				t.Fatalf("got %+v from %d bytes, want %d damaged", found, s.scrubbed.Load(), damaged)
			}
		}
		if pass := s.sets["a"].Scrub(); pass != (fileset.Scrub{}) {
			t.Errorf("a sound pass stays in the manifest: %+v", pass)
		}
	})
}

func TestARestartInTheNextPassKeepsBothTheReportAndThePosition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now().Add(-day), 100)
		flip(memory, 90)
		s := start(t, memory, time.Hour)
		time.Sleep(time.Hour + time.Minute)
		s = start(t, s.stop(), time.Hour)
		time.Sleep(5 * time.Second)
		if found := s.passes("a"); len(found) != 1 || len(found[0].Damaged) != 1 {
			t.Fatalf("got %+v", found)
		}
		time.Sleep(time.Minute)
		if found := s.passes("a"); len(found) != 2 || len(found[1].Damaged) != 1 || found[1].Pass.Started.Sub(found[0].Pass.Started) < time.Hour {
			t.Fatalf("got %+v", found)
		}
	})
}

func TestALongPassWritesAManifestAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now().Add(-day), slices.Repeat([]uint64{200}, 5)...)
		start(t, memory, day)
		var manifests atomic.Int64
		memory.SetHook(func(op mem.Op) error {
			if op.Kind == "create" {
				manifests.Add(1)
			}
			return nil
		})
		time.Sleep(5 * time.Minute)
		early := manifests.Swap(0)
		time.Sleep(10 * time.Minute)
		if late := manifests.Load(); early > 30 || late < 9 || late > 10 {
			t.Errorf("%d manifests in the first 5 minutes, and %d in the next 10", early, late)
		}
	})
}

func TestSetsShareTheRateAndNoneIsStarved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const interval = 10 * time.Second // which the small sets alone cannot meet
		memory := mem.New(1)
		fill(t, memory, "huge", time.Now().Add(-day), 200, 200)
		fill(t, memory, "medium", time.Now().Add(-time.Hour), 20)
		small := []string{"a", "b", "c", "d"}
		for _, name := range small {
			fill(t, memory, name, time.Now(), 1)
		}
		passes := map[string]int{}
		for run := 0; passes["huge"] == 0; run++ {
			if run == 20 {
				t.Fatalf("the huge set is never finished: %v", passes)
			}
			s := start(t, memory, interval)
			time.Sleep(time.Minute)
			if memory = s.kill(); s.scrubbed.Load() > 65*rate || s.scrubbed.Load() < 55*rate {
				t.Errorf("%d bytes were read in a minute at %d a second", s.scrubbed.Load(), rate)
			}
			for name := range s.jobs {
				passes[name] += len(s.passes(name))
			}
		}
		for _, name := range append(small, "medium") {
			if passes[name] < 2 {
				t.Errorf("%s was starved: %v", name, passes)
			}
		}
	})
}

func TestEachSetIsScrubbedOnceInTheInterval(t *testing.T) {
	for name, c := range map[string]struct {
		checked time.Duration // from now
		passes  int
	}{
		"just checked":                  {0, 2},
		"by a clock that differs a bit": {time.Second, 2},
		"by a clock that was ahead":     {1000 * day, 3},
		"long ago":                      {-1000 * day, 3},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				memory := mem.New(1)
				fill(t, memory, "a", time.Now().Add(c.checked), 10)
				s := start(t, memory, time.Hour)
				time.Sleep(150 * time.Minute)
				if got := len(s.passes("a")); got != c.passes || s.Status().Warning != "" {
					t.Errorf("got %d passes and %+v, want %d", got, s.Status(), c.passes)
				}
			})
		})
	}
}

func TestAPassThatBeganInTheFutureEndsInThePresent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now(), 10)
		s := start(t, memory, 0)
		s.sets["a"].SetScrub(fileset.Scrub{Current: &fileset.Pass{Started: time.Now().Add(1000 * day)}})
		must(t, s.sets["a"].Checkpoint())
		s = start(t, s.stop(), day)
		time.Sleep(time.Hour)
		if found := s.passes("a"); len(found) != 1 || found[0].Pass.Started.After(time.Now()) || found[0].Pass.CheckedBytes < 10*rate {
			t.Errorf("got %+v", found)
		}
	})
}

func TestTheRateThatAWarningNamesWouldDo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now(), 100)
		fill(t, memory, "b", time.Now(), 100)
		s := start(t, memory, time.Minute)
		needed := (s.sets["a"].StoredBytes() + s.sets["b"].StoredBytes() + 59) / 60
		advice := fmt.Sprintf("raise --scrub-rate to %dK", (needed+1023)/1024)
		time.Sleep(5 * time.Second)
		if got := s.Status(); got.Rate != rate || got.NeededRate != needed || got.Overdue != 0 || !strings.Contains(got.Warning, advice) || s.logged(advice) != 1 {
			t.Errorf("got %+v, want %q once in the log", got, advice)
		}
		time.Sleep(130 * time.Second)
		if got := s.Status(); got.Overdue != 2 || s.logged("and 1 more are overdue") != 1 {
			t.Errorf("got %+v", got)
		}

		// Scaling the interval is the same as scaling the rate.
		s = start(t, s.stop(), time.Minute*time.Duration(needed)/rate+time.Second)
		time.Sleep(time.Hour)
		if got := s.Status(); got.Warning != "" || s.logged("WARN") > 0 || len(s.passes("a")) < 16 || len(s.passes("b")) < 16 {
			t.Errorf("got %+v after %d and %d passes", got, len(s.passes("a")), len(s.passes("b")))
		}
	})
}

func TestAStoreThatFailsMakesAScrubOverdueAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now().Add(-time.Hour), 100)
		s := start(t, memory, time.Hour)
		time.Sleep(time.Minute)
		memory.SetHook(func(mem.Op) error { return errors.New("the store is away") })
		time.Sleep(90 * time.Minute)
		if got := s.Status(); got.Overdue != 1 || s.logged("the scrub of a is overdue") != 1 || s.logged("the store is away") > 10 {
			t.Errorf("got %+v and the log\n%s", got, &s.log)
		}
		memory.SetHook(nil)
		time.Sleep(15 * time.Minute)
		found := s.passes("a")
		if len(found) == 0 || len(found[0].Losses)+len(found[0].Damaged) > 0 || s.Status().Warning != "" || s.logged("keeps up with its interval again") != 1 {
			t.Errorf("got %+v and the log\n%s", found, &s.log)
		}
	})
}

func TestAClosedJobReadsAndWritesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now().Add(-day), 100)
		s := start(t, memory, day)
		time.Sleep(time.Minute)
		s.jobs["a"].Detach(false)
		s.jobs["a"].Remove()
		synctest.Wait()
		memory.SetHook(func(op mem.Op) error { t.Errorf("%+v", op); return nil })
		time.Sleep(time.Hour)
		if got := s.Status(); got.NeededRate != 0 {
			t.Errorf("got %+v", got)
		}
	})
}

func TestADamagedManifestIsReportedAndWrittenAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := mem.New(1)
		fill(t, memory, "a", time.Now(), 10)
		s := start(t, memory, time.Hour)
		s.jobs["a"].Attach(s.sets["a"])
		for path := range memory.Files() {
			if strings.HasSuffix(path, ".manifest") {
				memory.Damage(path, func(p []byte) []byte { return p[:len(p)-1] })
			}
		}
		time.Sleep(90 * time.Minute)
		if found := s.passes("a"); len(found) != 1 || len(found[0].Losses) > 0 || len(found[0].Flaws) != 1 {
			t.Errorf("got %+v", found)
		}
		start(t, s.kill(), 0)
	})
}
