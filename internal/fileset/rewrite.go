package fileset

import (
	"cmp"
	"errors"
	"slices"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// frameBytes bounds what a rewritten file takes beyond its batches.
const frameBytes = 4 * store.Alignment

// Info describes a data file or a kept log at one moment.
type Info struct {
	*File
	// Open says that it is still being appended to.
	Open    bool
	Reduced bool
	Bytes   int64
	// FrameBytes is what any file takes beyond its batches. SlackBytes is the padding
	// and the like beyond that, which a rewrite would save.
	FrameBytes, SlackBytes int64
	// Flawed says that it has damage which a rewrite would mend.
	Flawed bool
}

// Files describes the files that hold data, which transient logs only repeat.
func (s *Set) Files() (files []Info) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.manifest.Files {
		if !f.transient() && f.End > 0 {
			beyond := max(f.Bytes-f.batchBytes, 0)
			frame := min(beyond, frameBytes)
			files = append(files, Info{f, f.State == stateOpen, f.Reduced, f.Bytes, frame, beyond - frame, f.flaw.Load() != nil})
		}
	}
	return files
}

// Batches reads the batches of one of Files, in the order that they are stored in.
func (s *Set) Batches(f *File) ([]Stored, error) {
	s.mu.Lock()
	status, batches := f.fileStatus, f.openBatches
	s.mu.Unlock()
	var err error
	if status.State != stateOpen {
		batches, err = f.readBatches(s.dir, status, s.logger)
	}
	return appendStored(nil, f, batches), err
}

// AllBatches reads the batches of all Files, in order of sequence number.
func (s *Set) AllBatches() (all []Stored, err error) {
	for _, f := range s.Files() {
		batches, err := s.Batches(f.File)
		if err != nil {
			return nil, err
		}
		all = append(all, batches...)
	}
	return sorted(all), nil
}

func sorted(batches []Stored) []Stored {
	slices.SortStableFunc(batches, func(a, b Stored) int { return cmp.Compare(a.Seq, b.Seq) })
	return batches
}

// Draft is a data file that is to replace others. Until then it counts for nothing.
type Draft struct {
	*datafile.Writer
	set     *Set
	reduced bool
	damaged bool // a damaged record has been copied
}

// Draft starts a file. The caller copies batches to it, and then calls Finish or Discard.
func (s *Set) Draft(reduced bool) (*Draft, error) {
	w, err := s.create(datafile.Data, reduced)
	if err != nil {
		return nil, err
	}
	return &Draft{Writer: w, set: s, reduced: reduced}, nil
}

// Copy is Writer.Copy. It has the manifest say if a record was damaged, so that a check
// that is under way knows to read the new file.
func (d *Draft) Copy(from *datafile.Source, s datafile.Summary, keep []datafile.Placed, copied func(run datafile.Run, damaged bool) error) (datafile.Summary, error) {
	return d.Writer.Copy(from, s, keep, func(run datafile.Run, damaged bool) error {
		d.damaged = d.damaged || damaged
		return copied(run, damaged)
	})
}

// Discard removes the draft.
func (d *Draft) Discard() {
	_ = d.Close() // its content no longer matters
	d.set.discard(d.ID.Name())
}

// Finish makes the draft durable and readable, or else discards it. Replace, SetMeta or
// Discard must follow.
func (d *Draft) Finish() (*File, error) {
	err := errors.Join(d.Seal(), d.Close())
	f := &File{ID: d.ID, fileStatus: fileStatus{State: stateSealed, End: d.End(), Bytes: d.Size(), Reduced: d.reduced, Damaged: d.damaged}}
	if f.add(d.Summaries()); err == nil {
		err = f.open(d.set.dir)
	}
	if err != nil {
		d.set.discard(d.ID.Name())
		return nil, err
	}
	return f, nil
}

// Discard removes finished drafts.
func (s *Set) Discard(drafts ...*File) {
	for _, f := range drafts {
		f.retire()
		s.discard(f.Name())
	}
}

// Replace lists a finished draft, unless that is nil, in place of finished files
// that no index points into any more. The change stands even after an error; the
// old files are then removed by a later save.
func (s *Set) Replace(old []*File, with *File) error {
	defer s.replacements.Add(1)
	for _, f := range old {
		f.retire()
	}
	s.rearrange(func() {
		s.unlist(func(f *File) bool { return slices.Contains(old, f) })
		if with != nil {
			s.manifest.Files = append(s.manifest.Files, with)
		}
	})
	return s.Save()
}

// Replacements counts the calls of Replace that have returned. When it rises, a Mirror of
// the set may be holding removed files.
func (s *Set) Replacements() uint64 { return s.replacements.Load() }
