package scrub

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// Target is a subject whose set stays open for as long as its job lasts.
type Target struct {
	Name          string
	Set           *fileset.Set
	Dir           store.View
	Last          time.Time
	Judge         func(*Job, *fileset.Findings) error
	ScrubbedBytes *atomic.Int64
	Logger        *slog.Logger
}

// Add is Register and Attach.
func (s *Scrubber) Add(t Target) *Job {
	job := make(chan *Job, 1)
	self := func() *Job { j := <-job; job <- j; return j }
	j := s.Register(Subject{
		Name: t.Name, Dir: t.Dir, ScrubbedBytes: t.ScrubbedBytes, Logger: t.Logger,
		Open: func() error {
			if self().attached() == nil {
				return errors.New("it is closed")
			}
			return nil
		},
		Report: func(_ *fileset.Set, found *fileset.Findings) error { return t.Judge(self(), found) },
	}, t.Last, t.Set.Peek())
	j.Attach(t.Set)
	job <- j
	return j
}

func (j *Job) attached() *fileset.Set {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.set
}

// Checked is Record for the attached set.
func (j *Job) Checked(pass *fileset.Pass, sound bool, save func()) {
	if set := j.attached(); set != nil {
		j.Record(set, pass, sound, save)
	}
}

// Close is Detach and Remove.
func (j *Job) Close(save bool) {
	j.Remove()
	j.Detach(save)
}
