package scrub

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// The pause between two checkpoints is a quarter of the time for which the pass has run
	// in this process, within these bounds. So a server that keeps being killed keeps most
	// of its work, and one that runs on writes a manifest a minute.
	minCheckpointPause = 500 * time.Millisecond
	maxCheckpointPause = time.Minute
	// maxRetryPause bounds the pause after a step that the store has failed.
	maxRetryPause = 10 * time.Minute
	// maxClockSkew is how far in the future a stored time may be and still be believed.
	maxClockSkew = time.Minute
)

// Target is a volume or a bucket that is to be scrubbed. Every field is required.
type Target struct {
	// Name is for messages, such as "volume disk0".
	Name string
	Set  *fileset.Set
	Dir  store.View
	// Last is when its last check began, or else when it was created.
	Last time.Time
	// Judge works out what the findings of a pass mean, acts on them, and calls Job.Checked.
	Judge func(*Job, *fileset.Findings) error
	// ScrubbedBytes is added to.
	ScrubbedBytes *atomic.Int64
	Logger        *slog.Logger
}

// Job is the scrubbing of one target. It is safe for concurrent use.
type Job struct {
	Target
	scrubber *Scrubber

	// The scrubber's mu guards Last and these. They go by the monotonic clock, so that
	// setting the time of day moves no scrub.
	began, due     time.Time // the start of the last pass; the earliest for the next step
	remainingBytes int64     // negative while unknown

	// mu guards the rest, and is held while the job writes a manifest. It comes before the
	// scrubber's mu. It is never held while files are read.
	mu      sync.Mutex
	closed  bool
	run     *run // nil between passes
	unsaved bool // the pass has got further than the last checkpoint says
	// recall is set until the report of damage from before the set was opened has been made
	// again. That comes before any other pass, and reads only the damaged ranges.
	recall bool
}

// run is a pass as far as this process makes it. Only Scrubber.Run uses its fields, but
// for whole, which the job's mu guards.
type run struct {
	whole           *fileset.Pass // nil until it has ended
	checker         *fileset.Checker
	flaws           []fileset.Flaw
	began, nextSave time.Time
}

// Add has a target scrubbed from its next due time, or at once if its manifest has a pass.
// The job is to be closed before the set is.
func (s *Scrubber) Add(t Target) *Job {
	stored := t.Set.Scrub()
	j := &Job{Target: t, scrubber: s, recall: stored.Damaged != nil}
	s.mu.Lock()
	defer s.mu.Unlock()
	if j.schedule(t.Last); stored != (fileset.Scrub{}) {
		j.due = time.Now()
	}
	if j.recall {
		j.remainingBytes = 0
	}
	s.jobs[j] = struct{}{}
	return j
}

// schedule makes the job due an interval after last, or now if that time is unknown or
// is from a clock that was ahead. The caller holds the scrubber's mu.
func (j *Job) schedule(last time.Time) {
	now, interval := time.Now(), j.scrubber.config.Interval
	age := now.Sub(last)
	if last.IsZero() || age < -min(interval, maxClockSkew) {
		last, age = time.Time{}, interval
	}
	j.Last, j.began, j.remainingBytes = last, now.Add(-max(age, 0)), -1
	j.due = j.began.Add(interval)
}

// Checked says that a check or a scrub has made a whole pass, which takes the place of one
// under way. Unless the job is closed, it calls record, which is to store the time of a sound
// pass. One that found data damaged stays in the manifest, so that no restart forgets it.
func (j *Job) Checked(pass *fileset.Pass, sound bool, record func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closed {
		return
	}
	var next fileset.Scrub
	recalled := j.recall && j.run != nil && j.run.whole == pass
	if recalled { // it is older than the one under way
		next.Current = j.Set.Scrub().Current
	}
	if !sound {
		next.Damaged = pass
	}
	j.Set.SetScrub(next)
	j.run, j.recall, j.unsaved = nil, false, !sound && !recalled
	record()
	j.checkpoint()

	s := j.scrubber
	s.mu.Lock()
	defer s.mu.Unlock()
	j.schedule(pass.Started)
	if rested := time.Now().Add(s.config.Tick); next.Current != nil {
		j.due = time.Now()
	} else if j.due.Before(rested) {
		j.due = rested
	}
}

// Close ends the job, without waiting for a read. If save is set it first stores how far
// the pass has got. The job writes nothing afterwards.
func (j *Job) Close(save bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if save && !j.closed {
		j.checkpoint()
	}
	j.closed, j.run = true, nil
	j.scrubber.mu.Lock()
	defer j.scrubber.mu.Unlock()
	delete(j.scrubber.jobs, j)
}

// checkpoint stores the pass, if it has moved on. The caller holds mu.
func (j *Job) checkpoint() {
	if j.unsaved {
		j.unsaved = j.Set.Checkpoint() != nil // a restart then repeats some reading
	}
}

// step verifies a little, and returns how many bytes that was.
func (j *Job) step(ctx context.Context) int64 {
	r := j.current()
	if r == nil {
		return 0
	}
	s := j.scrubber
	step, err := r.checker.Step(ctx, s.config.Rate/stepsPerSecond)
	j.ScrubbedBytes.Add(step.Bytes)
	if !j.advance(r, step) {
		return step.Bytes
	}
	if step.Findings != nil {
		step.Findings.Flaws = append(step.Findings.Flaws, r.flaws...)
		err = j.Judge(j, step.Findings)
	}
	if err != nil && ctx.Err() == nil {
		j.failed(err)
	}
	return step.Bytes
}

// current returns the pass under way, which it begins or resumes if need be, or nil if
// the job is closed.
func (j *Job) current() *run {
	j.mu.Lock()
	r, closed := j.run, j.closed
	j.mu.Unlock()
	if r != nil || closed {
		return r
	}
	// A checkpoint replaces the manifest, so this is the time to see whether it was sound.
	r = &run{began: time.Now(), nextSave: time.Now().Add(minCheckpointPause)}
	if _, err := fileset.Peek(j.Dir); errors.Is(err, datafile.ErrDamaged) {
		r.flaws = []fileset.Flaw{{Err: fmt.Errorf("the manifest had to be written again: %w", err)}}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closed {
		return nil
	}
	resumed := j.Set.Scrub().Current
	if j.recall {
		resumed = j.Set.Scrub().Damaged
	}
	j.run, r.checker = r, fileset.NewChecker(j.Dir, resumed)
	// A pass reads only as far as the manifest vouches for.
	if r.flaws != nil || (resumed == nil && slices.ContainsFunc(j.Set.Files(), func(f fileset.Info) bool { return f.Open })) {
		j.unsaved = true
		j.checkpoint()
	}
	return r
}

// advance notes a step, and reports whether its pass is still the job's.
func (j *Job) advance(r *run, step fileset.Step) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.run != r {
		return false
	}
	if step.Findings != nil {
		r.whole = step.Findings.Pass
	}
	if j.recall || (step.Bytes == 0 && step.Suspect == "") {
		return true
	}
	j.Set.SetScrub(fileset.Scrub{Current: r.checker.Pass(), Damaged: j.Set.Scrub().Damaged})
	if j.unsaved = true; step.Suspect != "" {
		j.Logger.Warn("the scrub has found something wrong with a file; its report will say what that costs", "file", step.Suspect)
	}
	if now := time.Now(); step.Suspect != "" || !now.Before(r.nextSave) {
		j.checkpoint()
		r.nextSave = time.Now().Add(min(max(now.Sub(r.began)/4, minCheckpointPause), maxCheckpointPause))
	}
	remaining := r.checker.RemainingBytes()
	j.scrubber.mu.Lock()
	defer j.scrubber.mu.Unlock()
	j.remainingBytes = remaining
	return true
}

// failed has the pass go on later from where it is.
func (j *Job) failed(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closed {
		return
	}
	j.Logger.Warn("cannot scrub just now", "error", err)
	s := j.scrubber
	s.mu.Lock()
	defer s.mu.Unlock()
	j.due = time.Now().Add(max(min(s.config.Interval, maxRetryPause), s.config.Tick))
}
