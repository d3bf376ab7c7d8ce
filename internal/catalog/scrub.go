package catalog

import (
	"cmp"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
)

// Outcome is what a check or a scrub has shown of a volume or a bucket.
type Outcome struct {
	Pass *fileset.Pass
	// Sound says that all data can be read.
	Sound bool
	// Lost describes damage whose reach is unknown, and Rewrite that which costs no data.
	Lost    []string
	Rewrite []fileset.Flaw
	// Save is to keep the report, and to store the time of one that is sound.
	Save func()
}

// Checked acts on the outcome of a whole pass over a set, unless that has been closed since.
// The pass counts as a scrub. The entry need not be locked.
func (e *Entry[T, S]) Checked(set *fileset.Set, outcome Outcome) {
	var job *scrub.Job
	var state State[T, S]
	if e.update(func() { job, state = e.job, e.state }); job == nil || !state.Open {
		return
	}
	job.Record(set, outcome.Pass, outcome.Sound, func() {
		for _, flaw := range outcome.Rewrite {
			job.Logger.Warn("rewriting a file whose damage costs no data", "error", flaw.Err)
			set.Flag(flaw)
		}
		for _, lost := range outcome.Lost {
			job.Logger.Error("a check found that data is lost", "error", lost)
		}
		outcome.Save()
	})
	state.Resource.Compactor().Wake()
}

// startScrub has the directory scrubbed, unless it is already. The caller holds the catalog's mu.
func (e *Entry[T, S]) startScrub(last time.Time, manifest fileset.Peeked) {
	if c := e.catalog; e.job == nil {
		e.job = c.shared.Scrubber.Register(scrub.Subject{
			Name: c.kind.Noun + " " + e.Name, Dir: c.View(e.Name), ScrubbedBytes: &c.ScrubbedBytes, Logger: e.Logger(),
			Open: func() error { return c.openForMaintenance(e.Name) }, Report: e.report,
		}, last, manifest)
	}
}

func (e *Entry[T, S]) report(set *fileset.Set, found *fileset.Findings) error {
	state := e.State()
	if !state.Open {
		return nil
	}
	outcome, err := state.Resource.Assess(found)
	// The files of one that was taken over meanwhile would seem to be lost.
	if err = cmp.Or(set.Check(), err); err == nil {
		e.Checked(set, outcome)
	}
	return err
}

// stopScrub is for a directory that is closed. The caller holds the catalog's mu.
func (e *Entry[T, S]) stopScrub() {
	if e.job != nil {
		e.job.Remove()
		e.job = nil
	}
}
