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

// Subject is a volume or a bucket that is to be scrubbed. Every field is required.
type Subject struct {
	// Name is for messages, such as "volume disk0".
	Name string
	Dir  store.View
	// Open is called when a scrub is due and no set is attached. It is to open the set and
	// call Job.Attach.
	Open func() error
	// Report works out what the findings of a pass over a set mean, acts on them, and calls
	// Job.Record.
	Report func(*fileset.Set, *fileset.Findings) error
	// ScrubbedBytes is added to.
	ScrubbedBytes *atomic.Int64
	Logger        *slog.Logger
}

// Job is the scrubbing of one subject, whether its set is open or closed. It is safe for
// concurrent use.
type Job struct {
	Subject
	scrubber *Scrubber

	// The scrubber's mu guards these. But for last they go by the monotonic clock, so that
	// setting the time of day moves no scrub.
	last           time.Time // when the last pass began, by the wall clock
	began, due     time.Time // the start of the last pass; the earliest for the next step
	remainingBytes int64     // negative while it is to be asked of the set
	storedBytes    int64     // while no set is attached

	// mu guards the rest, and is held while the job writes a manifest. It comes before the
	// scrubber's mu. It is never held while files are read.
	mu      sync.Mutex
	set     *fileset.Set // nil while it is closed; changes under the scrubber's mu too
	run     *run         // nil between passes
	unsaved bool         // the pass has got further than the last checkpoint says
	// recall is set until the report of damage from before the set was opened has been made
	// again. That comes before any other pass, and reads only the damaged ranges.
	recall bool
}

// run is a pass as far as this process makes it. Only Scrubber.Run uses its fields, but
// for whole, which the job's mu guards.
type run struct {
	set             *fileset.Set
	whole           *fileset.Pass // nil until it has ended
	checker         *fileset.Checker
	flaws           []fileset.Flaw
	began, nextSave time.Time
}

// Register has a closed set scrubbed an interval after last, which is when its last check
// began or else when it was created, or at once if its manifest has a pass.
func (s *Scrubber) Register(subject Subject, last time.Time, manifest fileset.Peeked) *Job {
	j := &Job{Subject: subject, scrubber: s}
	s.mu.Lock()
	defer s.mu.Unlock()
	j.schedule(last)
	j.resume(manifest)
	s.jobs[j] = struct{}{}
	return j
}

// resume takes in what a manifest says. The caller holds the scrubber's mu.
func (j *Job) resume(manifest fileset.Peeked) {
	if manifest.Scrub != (fileset.Scrub{}) {
		j.due = time.Now()
	}
	if j.storedBytes, j.remainingBytes = manifest.StoredBytes, manifest.UnscrubbedBytes; manifest.Scrub.Damaged != nil {
		j.remainingBytes = 0
	}
}

// Attach gives the job its open set. Detach must come before that is closed.
func (j *Job) Attach(set *fileset.Set) {
	manifest := set.Peek()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.scrubber.mu.Lock()
	defer j.scrubber.mu.Unlock()
	j.set, j.recall = set, manifest.Scrub.Damaged != nil
	if j.resume(manifest); manifest.Scrub == (fileset.Scrub{}) {
		j.remainingBytes = -1 // the set may grow until the pass begins
	}
}

// Detach lets go of the set, without waiting for a read. If save is set it first stores
// how far the pass has got. The job writes nothing to that set afterwards.
func (j *Job) Detach(save bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.set == nil {
		return
	}
	if save {
		j.checkpoint()
	}
	manifest := j.set.Peek()
	j.scrubber.mu.Lock()
	defer j.scrubber.mu.Unlock()
	j.set, j.run, j.unsaved = nil, nil, false
	j.storedBytes, j.remainingBytes = manifest.StoredBytes, manifest.UnscrubbedBytes
}

// Remove ends the job, after any step that is under way.
func (j *Job) Remove() {
	j.scrubber.mu.Lock()
	defer j.scrubber.mu.Unlock()
	delete(j.scrubber.jobs, j)
}

// Running reports whether a pass is under way.
func (j *Job) Running() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.run != nil
}

// schedule makes the job due an interval after last, or now if that time is unknown or
// is from a clock that was ahead. The caller holds the scrubber's mu.
func (j *Job) schedule(last time.Time) {
	now, interval := time.Now(), j.scrubber.config.Interval
	age := now.Sub(last)
	if last.IsZero() || age < -min(interval, maxClockSkew) {
		last, age = time.Time{}, interval
	}
	j.last, j.began, j.remainingBytes = last, now.Add(-max(age, 0)), -1
	j.due = j.began.Add(interval)
}

// Record says that a check or a scrub has made a whole pass over a set, which takes the place
// of one under way. If that set is still attached, it calls save, which is to store the time of
// a sound pass. One that found data damaged stays in the manifest, so that no restart forgets it.
func (j *Job) Record(set *fileset.Set, pass *fileset.Pass, sound bool, save func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.set != set {
		return
	}
	var next fileset.Scrub
	recalled := j.recall && j.run != nil && j.run.whole == pass
	if recalled { // it is older than the one under way
		next.Current = j.set.Scrub().Current
	}
	if !sound {
		next.Damaged = pass
	}
	j.set.SetScrub(next)
	j.run, j.recall, j.unsaved = nil, false, !sound && !recalled
	save()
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

// checkpoint stores the pass, if it has moved on. The caller holds mu.
func (j *Job) checkpoint() {
	if j.unsaved {
		j.unsaved = j.set.Checkpoint() != nil // a restart then repeats some reading
	}
}

// step verifies a little, and returns how many bytes that was.
func (j *Job) step(ctx context.Context) int64 {
	r := j.current()
	if r == nil {
		if err := j.Open(); err != nil {
			j.failed(ctx, err)
			return 0
		}
		if r = j.current(); r == nil { // it has been closed again
			return 0
		}
	}
	s := j.scrubber
	step, err := r.checker.Step(ctx, s.config.Rate/stepsPerSecond)
	j.ScrubbedBytes.Add(step.Bytes)
	if !j.advance(r, step) {
		return step.Bytes
	}
	if step.Findings != nil {
		step.Findings.Flaws = append(step.Findings.Flaws, r.flaws...)
		err = j.Report(r.set, step.Findings)
	}
	if err != nil && j.Running() {
		j.failed(ctx, err)
	}
	return step.Bytes
}

// current returns the pass under way, which it begins or resumes if need be, or nil if
// no set is attached.
func (j *Job) current() *run {
	j.mu.Lock()
	r, set := j.run, j.set
	j.mu.Unlock()
	if r != nil || set == nil {
		return r
	}
	// A checkpoint replaces the manifest, so this is the time to see whether it was sound.
	r = &run{set: set, began: time.Now(), nextSave: time.Now().Add(minCheckpointPause)}
	if _, err := fileset.Peek(j.Dir); errors.Is(err, datafile.ErrDamaged) {
		r.flaws = []fileset.Flaw{{Err: fmt.Errorf("the manifest had to be written again: %w", err)}}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.set != set {
		return nil
	}
	resumed := j.set.Scrub().Current
	if j.recall {
		resumed = j.set.Scrub().Damaged
	}
	j.run, r.checker = r, fileset.NewChecker(j.Dir, resumed)
	// A pass reads only as far as the manifest says that a file is durable.
	if r.flaws != nil || (resumed == nil && slices.ContainsFunc(j.set.Files(), func(f fileset.Info) bool { return f.Open })) {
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
	j.set.SetScrub(fileset.Scrub{Current: r.checker.Pass(), Damaged: j.set.Scrub().Damaged})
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
func (j *Job) failed(ctx context.Context, err error) {
	s := j.scrubber
	s.mu.Lock()
	_, registered := s.jobs[j]
	j.due = time.Now().Add(max(min(s.config.Interval, maxRetryPause), s.config.Tick))
	s.mu.Unlock()
	if registered && ctx.Err() == nil {
		j.Logger.Warn("cannot scrub just now", "error", err)
	}
}
