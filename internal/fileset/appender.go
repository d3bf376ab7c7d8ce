package fileset

import (
	"fmt"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/datafile"
)

// Counters add up what appenders do. Many appenders may share one.
type Counters struct {
	WrittenBytes, Syncs, Errors atomic.Int64
}

// Appender writes batches to a succession of files of one role. It starts a new
// file when one is full and after any failure. It is not safe for concurrent use.
type Appender struct {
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
// error a crash may keep any prefix of them, each whole.
func (a *Appender) Commit(cold bool, batches ...datafile.Batch) (Stored, error) {
	stored, err := a.commit(cold, batches)
	if a.failed = err != nil; a.failed {
		a.counters.Errors.Add(1)
	}
	return stored, err
}

func (a *Appender) commit(cold bool, batches []datafile.Batch) (_ Stored, err error) {
	// If the manifest is what fails, each retry would add a batch that cannot count.
	if a.failed {
		if err := a.set.save(); err != nil {
			return Stored{}, err
		}
	}
	if a.writer != nil && a.writer.Size() >= a.limitBytes {
		a.finish()
	}
	if a.writer == nil {
		if a.writer, err = datafile.Create(a.set.dir, a.set.takeNumber(), a.role); err != nil {
			return Stored{}, err
		}
	}
	w, before := a.writer, a.writer.Size()
	if err = w.Commit(cold, batches...); err == nil {
		a.counters.WrittenBytes.Add(w.Size() - before)
		a.counters.Syncs.Add(1)
		err = a.record(batches[len(batches)-1].Seq)
	}
	if err != nil {
		a.finish()
		return Stored{}, err
	}
	return Stored{File: a.file, Summary: w.Summaries()[len(w.Summaries())-1]}, a.set.save()
}

// record notes how far the file is durable, and lists it if it is new.
func (a *Appender) record(seq uint64) (err error) {
	file := a.file
	if file == nil {
		file = &File{ID: a.writer.ID, State: stateOpen}
		if !file.transient() {
			if file.Reader, err = a.set.dir.Open(file.Name()); err != nil {
				return fmt.Errorf("open %s: %w", file.Name(), err)
			}
		}
	}
	a.set.mu.Lock()
	defer a.set.mu.Unlock()
	if a.file == nil {
		a.file = file
		a.set.manifest.Files = append(a.set.manifest.Files, file)
		a.set.changes++
	}
	file.End, file.lastSeq, file.sizeBytes = a.writer.End(), seq, a.writer.Size()
	return nil
}

// finish leaves the current file at its last durable batch. It cannot fail:
// those batches are safe already, and a footer only saves a scan.
func (a *Appender) finish() {
	w, file := a.writer, a.file
	a.writer, a.file = nil, nil
	if file == nil {
		_ = w.Close()
		a.set.discard(w.ID.Name())
		return
	}
	state := stateClosed
	if !file.transient() && w.Seal() == nil {
		state = stateSealed
	}
	_ = w.Close()
	size := w.Size()
	if file.Reader != nil {
		if actual, err := file.Reader.Size(); err == nil {
			size = actual
		}
	}
	a.set.mu.Lock()
	defer a.set.mu.Unlock()
	file.State, file.sizeBytes = state, size
	a.set.changes++
}

// Close finishes the current file. The set's next save records that.
func (a *Appender) Close() {
	if a.writer != nil {
		a.finish()
	}
}
