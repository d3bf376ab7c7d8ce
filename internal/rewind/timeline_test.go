package rewind

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/snapshot"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// minute returns the time that many minutes after epoch.
func minute(n int) time.Time { return epoch.Add(time.Duration(n) * time.Minute) }

// machine is a clock, and a volume that keeps history by it.
type machine struct {
	clock.Reading
	timeline Timeline
	now      time.Time // in volume time
	commits  Commits
}

// play starts a machine at epoch, commits state 1, and follows a script. In minutes, "5" lets
// time pass, "+5" and "-5" step the clock, and "boot5" reboots with the clock that far on. "commit"
// makes the next state, and "close" closes the volume. The volume reads the clock after each word.
func play(t *testing.T, script string) *machine {
	m := &machine{Reading: clock.Reading{Wall: epoch, Booted: minute(-10), Boot: "first"}}
	for i, word := range strings.Fields("0 commit " + script) {
		n, _ := strconv.Atoi(strings.TrimPrefix(word, "boot"))
		by := time.Duration(n) * time.Minute
		switch m.Wall = m.Wall.Add(by); {
		case word == "commit":
			m.commits = append(m.commits, Commit{uint64(len(m.commits) + 1), m.now})
		case word == "close":
			m.timeline = m.timeline.Close(m.now)
		case word[0] == '+' || word[0] == '-':
			m.Booted = m.Booted.Add(by)
		case word[0] == 'b':
			m.Boot, m.Booted = strconv.Itoa(i), m.Wall
		}
		old, saved, last := m.timeline, slices.Clone(m.timeline), m.now
		if m.timeline, m.now = m.timeline.Stamp(m.Reading, last); m.now.Before(last) || !slices.Equal(old, saved) {
			t.Fatalf("%q, word %d: volume time went from %v to %v, or the timeline was changed in place", script, i, last, m.now)
		}
	}
	return m
}

func TestVolumeTimeFollowsTheUptime(t *testing.T) {
	for _, c := range []struct {
		script       string
		now, periods int
		windowStart  int // of a history of 10 minutes
	}{
		{"5", 5, 1, 0},
		{"30", 30, 1, 20},
		{"5 +600 3", 8, 2, 0},
		{"20 -600 3", 23, 2, 13},
		{"20 +600 3 -600 2", 25, 1, 15}, // the clock was wrong for a while
		{"20 +600 3 +60 2", 25, 3, 15},
		{"20 boot600 4", 624, 2, 14}, // the time while the machine was off does not count
		{"20 boot600 15", 635, 2, 625},
		{"20 boot-600 4", 24, 2, 14},
	} {
		m := play(t, c.script)
		if !m.now.Equal(minute(c.now)) || len(m.timeline) != c.periods {
			t.Errorf("%q: volume time is %v in %d periods, want minute %d in %d", c.script, m.now, len(m.timeline), c.now, c.periods)
		}
		if got := m.timeline.Wall(m.now); !got.Equal(m.Wall) {
			t.Errorf("%q: Wall gives %v, and the clock shows %v", c.script, got, m.Wall)
		}
		if got := m.timeline.WindowStart(snapshot.History{Window: 10 * time.Minute, Since: epoch}, m.now); !got.Equal(minute(c.windowStart)) {
			t.Errorf("%q: the window starts at %v, want minute %d", c.script, got, c.windowStart)
		}
	}
}

func TestTimeUntilACloseCountsAfterAReboot(t *testing.T) {
	for script, want := range map[string]int{"20": 0, "20 close": 10} {
		// The next process knows only the timeline and the last commit.
		timeline, now := play(t, script).timeline.Stamp(clock.Reading{Wall: minute(600), Booted: minute(599), Boot: "next"}, epoch)
		if got := timeline.WindowStart(snapshot.History{Window: 10 * time.Minute, Since: epoch}, now); !got.Equal(minute(want)) {
			t.Errorf("%q: the window starts at %v, want minute %d", script, got, want)
		}
	}
}

func TestStepIsKnownOnlyWithinABoot(t *testing.T) {
	timeline := play(t, "5 +60").timeline
	for _, c := range []struct {
		reading  clock.Reading
		step     time.Duration
		sameBoot bool
	}{
		{clock.Reading{Booted: minute(50), Boot: "first"}, 0, true},
		{clock.Reading{Booted: minute(50).Add(clock.Tolerance), Boot: "first"}, 0, true},
		{clock.Reading{Booted: minute(47), Boot: "first"}, -3 * time.Minute, true},
		{clock.Reading{Booted: minute(47), Boot: "next"}, 0, false},
	} {
		if step, sameBoot := timeline.Step(c.reading); step != c.step || sameBoot != c.sameBoot {
			t.Errorf("%+v: got %v and %t", c, step, sameBoot)
		}
	}
}

func TestFromKeepsThePeriodThatATimeIsIn(t *testing.T) {
	timeline := play(t, "5 +60 5 +60 5").timeline
	for at, want := range map[int]int{-1: 3, 4: 3, 5: 2, 9: 2, 99: 1} {
		if got := timeline.From(minute(at)); len(got) != want || !got.Wall(minute(at)).Equal(timeline.Wall(minute(at))) {
			t.Errorf("from minute %d: got %+v, want %d periods", at, got, want)
		}
	}
}

func TestTimelineIsBounded(t *testing.T) {
	for event, unsure := range map[string]bool{"1 +5 ": true, "1 boot5 ": false} {
		got := play(t, strings.Repeat(event, 2*maxPeriods)).timeline
		if len(got) != maxPeriods || got[0].Unsure != unsure || !got[0].Start.Equal(epoch) {
			t.Errorf("%q: %d periods, of which the first is %+v", event, len(got), got[0])
		}
	}
}

func TestFind(t *testing.T) {
	const (
		steady  = "10 commit 10 commit 10"       // commits at minutes 0, 10 and 20 of 30
		back    = "10 commit 10 -15 2 commit 23" // the clock shows minutes 5 to 20 twice, and commit 3 at minute 7
		forward = "10 commit 10 +600 10 commit 10"
		reboot  = "10 commit 10 boot600 10 commit 10"

		outside, ambiguous = "outside its history window", "not certain which commit"
	)
	for _, c := range []struct {
		name, script string
		moment       Moment
		window       time.Duration // a day if it is 0
		want         uint64
		refusal      string
	}{
		{name: "between commits", script: steady, moment: Moment{Time: minute(15)}, want: 2},
		{name: "at a commit", script: steady, moment: Moment{Time: minute(20)}, want: 3},
		{name: "just before one", script: steady, moment: Moment{Time: minute(20).Add(-1)}, want: 2},
		{name: "an age", script: steady, moment: Moment{Age: 25 * time.Minute}, want: 1},
		{name: "the present", script: steady, want: 3},
		{name: "the future", script: steady, moment: Moment{Time: minute(31)}, refusal: outside},
		{name: "before the history began", script: steady, moment: Moment{Age: 31 * time.Minute}, refusal: outside},
		{name: "before the window", script: steady, moment: Moment{Time: minute(14)}, window: 15 * time.Minute, refusal: outside},
		{name: "the commit that the window starts in", script: steady, moment: Moment{Time: minute(10)}, window: 15 * time.Minute, want: 2},
		{name: "a commit before that", script: steady, moment: Moment{Time: epoch}, window: 15 * time.Minute, refusal: outside},
		{name: "a skew that does not matter", script: steady, moment: Moment{Time: minute(15), ClockSkew: time.Minute}, want: 2},
		{name: "a skew across a commit", script: steady, moment: Moment{Time: minute(15), ClockSkew: 6 * time.Minute}, refusal: ambiguous},
		{name: "an age, whatever the skew", script: steady, moment: Moment{Age: 15 * time.Minute, ClockSkew: time.Hour}, want: 2},
		{name: "a time that came twice", script: back, moment: Moment{Time: minute(12)}, refusal: "2030-01-01T00:10:00Z or 2030-01-01T00:07:00Z"},
		{name: "a commit's time that came twice", script: back, moment: Moment{Time: minute(10)}, want: 2},
		{name: "a time that came once", script: back, moment: Moment{Time: minute(25)}, want: 3},
		{name: "an age across a step back", script: back, moment: Moment{Age: 30 * time.Minute}, want: 2},
		{name: "a time before a step forward", script: forward, moment: Moment{Time: minute(15)}, want: 2},
		{name: "a time after it", script: forward, moment: Moment{Time: minute(635)}, want: 3},
		{name: "an age across it", script: forward, moment: Moment{Age: 35 * time.Minute}, want: 1},
		{name: "while the machine was off", script: reboot, moment: Moment{Time: minute(300)}, want: 2},
		{name: "an age across a reboot", script: reboot, moment: Moment{Age: 635 * time.Minute}, want: 1},
	} {
		m, h := play(t, c.script), snapshot.History{Window: c.window, Seq: 1, Since: epoch}
		if h.Window == 0 {
			h.Window = 24 * time.Hour
		}
		got, err := m.commits.Find(c.moment, h, m.timeline, m.now)
		if got != c.want || (err != nil) != (c.refusal != "") || (err != nil && !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("%s: got %d and %v, want %d and %q", c.name, got, err, c.want, c.refusal)
		}
	}
}

func TestAdoptedCommitsAreTrustedUnlessTheClockWentBack(t *testing.T) {
	h := snapshot.History{Window: time.Hour, Seq: 1, Since: epoch}
	for name, c := range map[string]struct {
		third int // the minute of the third commit
		sure  bool
	}{"in order": {20, true}, "at the time of the second": {10, false}, "in the future": {40, false}} {
		commits := Commits{{1, epoch}, {2, minute(10)}, {3, minute(c.third)}}
		reading := clock.Reading{Wall: minute(30), Booted: minute(25), Boot: "first"}
		timeline, now := commits.Adopt(reading, minute(c.third)).Stamp(reading, minute(c.third))
		if got, err := commits.Find(Moment{Time: minute(5)}, h, timeline, now); (err == nil) != c.sure || (c.sure && got != 1) {
			t.Errorf("%s: got %d and %v", name, got, err)
		}
		for i, at := range commits.exactTimes(timeline) {
			if got, err := commits.Find(Moment{Time: at}, h, timeline, now); got != commits[i].Seq {
				t.Errorf("%s: the exact time of commit %d gives %d and %v", name, i+1, got, err)
			}
		}
	}
}

func TestCommitsAreTheStatesThatTheVolumeWasIn(t *testing.T) {
	l := snapshot.Lineage{Branches: []snapshot.Branch{{First: 1, Last: snapshot.Open}}, History: snapshot.History{Window: time.Hour, Seq: 3, Since: minute(3)}}
	l.Graft(snapshot.Branch{First: 5, Time: minute(7)})
	l.Start(snapshot.Branch{First: 9, From: 2, Time: minute(9)})
	dir, err := store.Seize(mem.New(1), "d", "test")
	if err != nil {
		t.Fatal(err)
	}
	w, err := datafile.Create(dir, datafile.ID{Number: 1, Role: datafile.Data})
	if err != nil {
		t.Fatal(err)
	}
	for _, seq := range []int{2, 3, 4, 6, 8, 8, 10} {
		err = errors.Join(err, w.Append(datafile.Batch{Seq: uint64(seq), Time: minute(seq)}))
	}
	if err = errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	want := Commits{{3, minute(3)}, {4, minute(4)}, {7, minute(7)}, {8, minute(8)}, {9, minute(9)}, {10, minute(10)}}
	if got := CommitsOf(l, w.Summaries()); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
