package volume

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/clock/clocktest"
	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/store/mem"
)

const year = 365 * 24 * time.Hour

// logBuffer gathers a log.
type logBuffer struct {
	mu   sync.Mutex // guards text
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(s string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), s)
}

// clockRig serves one volume, "v", on a machine whose clock can be set. Its nth commit
// fills the volume with n. Tests run in a synctest bubble, whose time is the true time.
type clockRig struct {
	*testing.T
	*Catalog
	store   *mem.Store
	machine *clocktest.Machine
	log     logBuffer
	commits []time.Time // the true time of each
}

func withClock(t *testing.T, name string, ahead time.Duration, settings Settings, run func(*clockRig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &clockRig{T: t, store: mem.New(1), machine: clocktest.Boot(ahead), commits: []time.Time{time.Now()}}
			r.start()
			defer func() { closeCatalog(t, r.Catalog) }()
			must(t, r.CreateWith("v", BlockSize, settings))
			time.Sleep(time.Millisecond) // so that nothing happens on a tick
			run(r)
		})
	})
}

func (r *clockRig) start() {
	r.Catalog = open(r, r.store, func(s *shared) {
		s.Now, s.tick, s.scrubInterval, s.Logger = r.machine.Now, 10*time.Second, -1, slog.New(slog.NewTextHandler(&r.log, nil))
	})
}

func (r *clockRig) stop() {
	closeCatalog(r, r.Catalog)
	r.store = r.store.Crash()
}

// restart stops the server for 10 seconds, and starts it with the clock that far ahead.
func (r *clockRig) restart(reboot bool, ahead time.Duration) {
	r.stop()
	time.Sleep(10 * time.Second)
	if r.machine.Set(ahead); reboot {
		r.machine = clocktest.Boot(ahead)
	}
	r.start()
}

// work makes n commits, 20 seconds apart.
func (r *clockRig) work(n int) {
	for range n {
		time.Sleep(10*time.Second + time.Microsecond)
		v := attach(r, r.Catalog, "v")
		write(r, v, fill(byte(len(r.commits)), BlockSize), 0)
		must(r, errors.Join(v.Commit(), v.Close()))
		r.commits = append(r.commits, time.Now())
		time.Sleep(10 * time.Second)
	}
}

// rewind returns which commit a moment gives.
func (r *clockRig) rewind(when PointInTime) (int, error) {
	if _, err := r.CreateSnapshotAsOf("v@then", when); err != nil {
		return 0, err
	}
	data, err := content(r.Catalog, "v@then")
	must(r, errors.Join(err, r.DeleteSnapshot("v@then")))
	return int(data[0]), nil
}

// refusals asks for each commit from first on, by its true time and by its age, as a user
// with a right clock does. It fails on a wrong answer, and counts the refusals.
func (r *clockRig) refusals(first int) (ofTimes, ofAges int) {
	r.Helper()
	skew := time.Until(r.machine.Now().Wall)
	for n := first; n < len(r.commits); n++ {
		at := r.commits[n].Add(time.Second + 7)
		for count, when := range map[*int]PointInTime{&ofTimes: {Time: at, ClockSkew: skew}, &ofAges: {Age: time.Since(at), ClockSkew: skew}} {
			if got, err := r.rewind(when); errors.Is(err, ErrInvalid) {
				*count++
			} else if err != nil || got != n {
				r.Fatalf("%+v gave commit %d, want %d: %v", when, got, n, err)
			}
		}
	}
	return ofTimes, ofAges
}

func (r *clockRig) expectAll() {
	r.Helper()
	must(r, r.Compact(r.Context(), "v", nil))
	if times, ages := r.refusals(1); times+ages > 0 {
		r.Fatalf("%d times and %d ages were refused", times, ages)
	}
}

var clockSteps = []time.Duration{10 * time.Minute, -10 * time.Minute, 30 * time.Second, -30 * time.Second, 20 * year, -20 * year}

func TestAClockThatIsWrongForAWhileCostsNoHistory(t *testing.T) {
	for _, step := range clockSteps {
		for name, wrong := range map[string]func(*clockRig){
			"running": func(r *clockRig) { r.machine.Set(step); r.work(2); r.machine.Set(0) },
			"started": func(r *clockRig) { r.restart(false, step); r.work(2); r.machine.Set(0) },
			"stopped": func(r *clockRig) { r.machine.Set(step); r.work(2); r.restart(false, 0) },
		} {
			withClock(t, fmt.Sprint(name, step), 0, Settings{History: new(5 * time.Minute)}, func(r *clockRig) {
				r.work(3)
				wrong(r)
				r.work(3)
				r.expectAll()
				r.restart(true, 0)
				r.work(1)
				r.expectAll()
				if r.log.count("the clock has been stepped") != 2 {
					r.Errorf("the log does not tell of both steps: %s", &r.log.text)
				}
			})
		}
	}
}

func TestTimesAfterAClockIsSetNearlyRightAgainAreNotRefused(t *testing.T) {
	for _, step := range []time.Duration{10 * time.Minute, 20 * year, -20 * year} {
		withClock(t, step.String(), 700*time.Millisecond, Settings{History: new(time.Hour)}, func(r *clockRig) {
			r.work(2)
			r.machine.Set(step)
			r.work(1)
			r.machine.Set(0)
			r.work(2)
			r.expectAll()
		})
	}
}

func TestALastingStepKeepsAgesRightAndHistoryToItsWindow(t *testing.T) {
	for _, step := range clockSteps {
		for _, ahead := range [][2]time.Duration{{0, step}, {step, 0}} {
			withClock(t, fmt.Sprint(ahead), ahead[0], Settings{History: new(5 * time.Minute)}, func(r *clockRig) {
				r.work(4)
				r.machine.Set(ahead[1])
				r.work(2)
				r.restart(false, ahead[1])
				r.work(2)
				must(r, r.Compact(r.Context(), "v", nil))
				if _, ages := r.refusals(1); ages > 0 {
					r.Fatalf("%d ages were refused", ages)
				}
				time.Sleep(6 * time.Minute)
				if got := info(r, r.Catalog, "v"); got.HistoryBytes != 0 {
					r.Fatalf("the history has not expired: %+v", got)
				}
			})
		}
	}
}

// A move to another server is to a volume as a reboot is.
func TestAMachineWithAnotherClockExpiresNothingAndGivesNoWrongState(t *testing.T) {
	for _, step := range clockSteps {
		withClock(t, step.String(), 0, Settings{History: new(5 * time.Minute)}, func(r *clockRig) {
			r.work(4)
			r.restart(true, step)
			r.work(3)
			r.refusals(1)
			if must(r, r.Compact(r.Context(), "v", nil)); info(r, r.Catalog, "v").HistoryBytes != 6*BlockSize {
				r.Fatalf("history has expired: %+v", info(r, r.Catalog, "v"))
			}
			if _, ages := r.refusals(5); ages > 0 {
				r.Fatalf("%d ages within the uptime were refused", ages)
			}
			r.machine.Set(0)
			r.work(1)
			if r.refusals(1); step.Abs() > time.Minute {
				r.expectAll()
			}
		})
	}
}

func TestRandomClocksGiveNoWrongState(t *testing.T) {
	eachSeed(t, func(t *testing.T, _ uint64, rng *rand.Rand) {
		withClock(t, "", 0, Settings{History: new(time.Hour)}, func(r *clockRig) {
			for range 12 {
				ahead := clockSteps[rng.IntN(len(clockSteps))] * time.Duration(rng.IntN(2))
				if rng.IntN(3) == 0 {
					r.restart(false, ahead)
				}
				r.machine.Set(ahead)
				r.work(1 + rng.IntN(2))
				if _, ages := r.refusals(1); ages > 0 {
					r.Fatalf("%d ages were refused", ages)
				}
			}
		})
	})
}

// choices follows a refusal's advice, and returns the commits that it leads to.
func (r *clockRig) choices(at time.Time) (commits []int) {
	_, err := r.rewind(PointInTime{Time: at})
	if !errors.Is(err, ErrInvalid) {
		r.Fatalf("%v was not refused: %v", at, err)
	}
	_, advice, _ := strings.Cut(err.Error(), "such as")
	for _, text := range regexp.MustCompile(`\S+Z`).FindAllString(advice, -1) {
		exact, err := time.Parse(time.RFC3339, text)
		must(r, err)
		n, err := r.rewind(PointInTime{Time: exact})
		must(r, err)
		commits = append(commits, n)
	}
	return commits
}

func TestAnAmbiguousTimeIsRefusedWithTheCommitsThatItMayMean(t *testing.T) {
	withClock(t, "", 0, Settings{History: new(time.Hour)}, func(r *clockRig) {
		r.work(5)
		r.machine.Set(-40 * time.Second)
		r.work(1)
		if got := r.choices(r.commits[2].Add(time.Second)); !slices.Equal(got, []int{2, 4}) {
			r.Fatal(got)
		}
	})
}

// A store without timelines has the times of a clock that was held still after going back.
func TestFutureTimesInAnOlderStoreGiveNoWrongState(t *testing.T) {
	for _, step := range []time.Duration{30 * time.Second, 10 * time.Minute, 20 * year} {
		withClock(t, step.String(), 0, Settings{History: new(5 * time.Minute)}, func(r *clockRig) {
			r.work(2)
			r.stop()
			r.Catalog = open(r, r.store, func(s *shared) {
				held := time.Now().UTC().Add(step + time.Second)
				s.Now = func() clock.Reading {
					now := r.machine.Now()
					now.Wall = slices.MaxFunc([]time.Time{now.Wall, held}, time.Time.Compare)
					return now
				}
			})
			r.work(3)
			must(r, r.withVolume("v", func(o *openVolume) error {
				return errors.Join(o.reopen(ErrClosed, true, func(m *disk.Meta, _ uint64) error {
					m.Timeline = nil
					return nil
				}), o.entry.Close(ErrClosed, false))
			}))
			r.restart(false, 0)
			if info(r, r.Catalog, "v"); r.log.count("in the future") == 0 && step > time.Minute {
				r.Error("there is no warning")
			}
			r.work(2)
			must(r, r.Compact(r.Context(), "v", nil))
			if times, ages := r.refusals(6); times+ages > 0 {
				r.Fatalf("%d times and %d ages of new commits were refused", times, ages)
			}
			r.refusals(1)
			for n := 1; n <= 4; n++ {
				if got := r.choices(r.commits[n].Add(time.Second)); !slices.Contains(got, n) {
					r.Fatalf("for commit %d the choices are %v", n, got)
				}
			}
		})
	}
}

// scheduledCommits returns which commit each snapshot holds.
func (r *clockRig) scheduledCommits() (commits []int) {
	list, err := r.Snapshots(r.Context(), "v")
	must(r, err)
	for _, s := range list {
		data, err := content(r.Catalog, s.Name)
		must(r, err)
		commits = append(commits, int(data[0]))
	}
	return commits
}

func TestSchedulesGoOnAndKeepTheNewest(t *testing.T) {
	for _, step := range append(clockSteps, -40*time.Second) {
		for name, change := range map[string]func(*clockRig){
			"brief":   func(r *clockRig) { r.machine.Set(step); r.work(1); r.machine.Set(0) },
			"lasting": func(r *clockRig) { r.machine.Set(step) },
			"reboot":  func(r *clockRig) { r.machine.Set(step); r.work(1); r.restart(true, 0) },
		} {
			withClock(t, fmt.Sprint(name, step), 0, Settings{SnapshotEvery: new(20 * time.Second), SnapshotsKept: new(3)}, func(r *clockRig) {
				r.work(4)
				change(r)
				for i := range 4 {
					r.work(1)
					// A snapshot falls just before or after a commit, as the clock's periods lie.
					got, last := r.scheduledCommits(), len(r.commits)-1
					if len(got) != 3 || !slices.IsSorted(got) || got[2] < last-1 || got[0] < last-3 || (i == 3 && got[0] != got[2]-2) {
						r.Fatalf("after commit %d the snapshots hold %v", last, got)
					}
				}
			})
		}
	}
}

func TestAFlappingClockPushesOutNoScheduledSnapshot(t *testing.T) {
	withClock(t, "", 0, Settings{SnapshotEvery: new(time.Hour), SnapshotsKept: new(2)}, func(r *clockRig) {
		r.work(1)
		for _, step := range clockSteps {
			r.machine.Set(step)
			r.work(1)
		}
		if got := r.scheduledCommits(); !slices.Equal(got, []int{0}) {
			r.Fatal(got)
		}
	})
}

func TestSnapshotsAreListedInTheirTrueOrder(t *testing.T) {
	withClock(t, "", 0, Settings{}, func(r *clockRig) {
		for i, step := range append(clockSteps, 0) {
			r.machine.Set(step)
			r.work(1)
			made, err := r.CreateSnapshot(fmt.Sprint("v@s", i))
			if must(r, err); !made.Time.Equal(time.Now().Add(step)) {
				r.Fatalf("a snapshot at %v has the time %v", time.Now().Add(step), made.Time)
			}
		}
		if got := r.scheduledCommits(); !slices.Equal(got, []int{1, 2, 3, 4, 5, 6, 7}) {
			r.Fatal(got)
		}
	})
}

func TestIdleTimeBetweenRebootsCountsTowardsTheWindow(t *testing.T) {
	withClock(t, "", 0, Settings{History: new(5 * time.Minute)}, func(r *clockRig) {
		r.work(3)
		for range 2 {
			time.Sleep(2 * time.Minute)
			r.restart(true, 0)
		}
		r.expectAll()
		time.Sleep(2 * time.Minute)
		if got := info(r, r.Catalog, "v"); got.HistoryBytes != 0 {
			r.Fatalf("the history has not expired: %+v", got)
		}
	})
}

func TestManyRebootsWithARightClockRefuseNothing(t *testing.T) {
	withClock(t, "", 0, Settings{History: new(time.Hour)}, func(r *clockRig) {
		for i := range 70 {
			if i%10 == 0 {
				r.work(1)
			}
			r.restart(true, 0)
		}
		r.expectAll()
	})
}
