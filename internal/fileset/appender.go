package fileset

import (
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
)

// Counters add up what appenders and drafts do. Many may share one.
type Counters struct {
	WrittenBytes, Syncs, Errors atomic.Int64
}

// Appender writes batches to a succession of files of one role. It starts a new
// file when one is full or a copy shares it, and after any failure. It is not safe for
// concurrent use.
type Appender struct {
	// Reduced, if set before the first commit, gives its files one replica fewer.
	Reduced bool

	set        *Set
	role       datafile.Role
	limitBytes int64
	counters   *Counters

	writer *datafile.Writer // nil between files
	failed bool             // the last commit did
	file   *File            // nil until the writer's file is listed
}

// Appender returns an appender that leaves a file once it has reached limitBytes.
func (s *Set) Appender(role datafile.Role, limitBytes int64, counters *Counters) *Appender {
	return &Appender{set: s, role: role, limitBytes: limitBytes, counters: counters}
}

// Commit makes the batches durable and returns where the last one is. After an
// error they are gone once a later commit succeeds. A crash before that may keep
// any prefix of them, each whole.
func (a *Appender) Commit(batches ...datafile.Batch) (Stored, error) {
	stored, err := a.commit(batches)
	if a.failed = err != nil; a.failed {
		a.counters.Errors.Add(1)
	}
	return stored, err
}

func (a *Appender) commit(batches []datafile.Batch) (_ Stored, err error) {
	// If the manifest is what fails, each retry would write a batch that cannot count.
	if a.failed {
		if err := a.set.Save(); err != nil {
			return Stored{}, err
		}
	}
	if a.writer != nil && (a.writer.Size() >= a.limitBytes || a.writer.Shared()) {
		a.Finish()
	}
	if a.writer == nil {
		if a.writer, err = a.set.create(a.role, a.Reduced); err != nil {
			return Stored{}, err
		}
	}
	if a.role == datafile.Log {
		batches[0].Follows = a.set.Seq()
	}
	w, before := a.writer, a.writer.Size()
	if err = w.Commit(batches...); err == nil {
		err = a.list()
	}
	if err == nil {
		err = a.set.Save()
	}
	if err == nil {
		// Only now, so that a file with a mark is one that a manifest has listed.
		w.Confirm()
		a.counters.Syncs.Add(1)
	}
	a.counters.WrittenBytes.Add(w.Size() - before)
	if err != nil {
		a.Finish()
		return Stored{}, err
	}

	a.set.mu.Lock()
	defer a.set.mu.Unlock()
	all, f := w.Summaries(), a.file
	f.add(all[len(all)-len(batches):])
	a.set.advanceWritten(all[len(all)-len(batches):])
	a.set.committedSeq = max(a.set.committedSeq, f.LastSeq)
	if f.End, f.Bytes, f.openBatches = w.End(), w.Size(), all; !f.transient() {
		a.set.manifest.Seq = max(a.set.manifest.Seq, f.LastSeq)
	}
	return Stored{File: f, Summary: all[len(all)-1]}, nil
}

// list enters the writer's file in the manifest, if it is new.
func (a *Appender) list() error {
	if a.file != nil {
		return nil
	}
	f := &File{ID: a.writer.ID, fileStatus: fileStatus{State: stateOpen, Reduced: a.Reduced}}
	if !f.transient() {
		if err := f.open(a.set.dir); err != nil {
			return err
		}
	}
	a.file = f
	a.set.change(func() { a.set.manifest.Files = append(a.set.manifest.Files, f) })
	return nil
}

// Finish leaves the current file, if there is one, at its last good batch. The
// set's next save records that. It cannot fail: those batches are safe already,
// and a footer only saves a scan.
func (a *Appender) Finish() {
	w, f := a.writer, a.file
	if a.writer, a.file = nil, nil; w == nil {
		return
	}
	state, before := stateClosed, w.Size()
	if f != nil && !f.transient() && w.End() > 0 && !w.Shared() && w.Seal() == nil {
		state = stateSealed
	}
	_ = w.Close()
	a.counters.WrittenBytes.Add(w.Size() - before)
	switch {
	case f == nil:
		a.set.discard(w.ID.Name())
	case w.End() == 0:
		f.retire()
		a.set.change(func() { a.set.unlist(func(other *File) bool { return other == f }) })
	default:
		size := w.Size()
		if state == stateClosed && f.Reader != nil {
			if actual, err := f.Reader.Size(); err == nil {
				size = actual
			}
		}
		a.set.change(func() { f.State, f.Bytes, f.openBatches = state, size, nil })
	}
}
