package fileset

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// state says how to find a file's batches.
type state string

const (
	stateOpen    state = "open"    // being written: End is a lower bound
	stateClosed  state = "closed"  // ends at End, with no footer
	stateSealed  state = "sealed"  // ends at End, and a footer follows
	stateIndexed state = "indexed" // ends at End, and has a footer file
)

// fileStatus is what the manifest says of a file.
type fileStatus struct {
	State state `json:"state"`
	End   int64 `json:"end"`
	Bytes int64 `json:"bytes"`
	// Batches before FirstSeq do not count.
	FirstSeq uint64 `json:"first_seq"`
	LastSeq  uint64 `json:"last_seq"`
	// Kept marks a log whose batches a crash left in no data file. It serves as
	// a data file from then on.
	Kept bool `json:"kept,omitempty"`
	// Reduced marks a file that has one replica fewer.
	Reduced bool `json:"reduced,omitempty"`
	// Damaged marks a file into which compaction has copied a damaged record.
	Damaged bool `json:"damaged,omitempty"`
}

// File is a listed file. Only ID, Reader and Retired are for use outside.
type File struct {
	datafile.ID
	fileStatus

	Reader store.Reader `json:"-"`

	flaw atomic.Pointer[error] // damage that rewriting the file would mend
	// These are set only in an inspection. finished says that the manifest knew where the file
	// ends, and trusted that no batch in it is to be dropped as torn.
	finished, trusted bool

	retired     atomic.Bool
	batchBytes  int64              // what its batches would take with no padding
	openBatches []datafile.Summary // while it is being written
}

// Retired reports whether the file has been replaced. A read of it that failed
// is then to be made again, from where the record is now.
func (f *File) Retired() bool { return f.retired.Load() }

// retire waits for the reads under way.
func (f *File) retire() {
	if !f.retired.Swap(true) && f.Reader != nil {
		_ = f.Reader.Close() // only read from
	}
}

// transient reports whether f is a log that data files will make redundant.
func (f *File) transient() bool { return f.Role == datafile.Log && !f.Kept }

// names returns the names that f takes up in the directory.
func (f *File) names() []string {
	if f.State == stateIndexed {
		return []string{f.Name(), datafile.ID{Number: f.Number, Role: datafile.Footer}.Name()}
	}
	return []string{f.Name()}
}

// add counts batches as part of f.
func (f *File) add(batches []datafile.Summary) {
	for _, b := range batches {
		if f.batchBytes == 0 || b.Seq < f.FirstSeq {
			f.FirstSeq = b.Seq
		}
		f.LastSeq = max(f.LastSeq, b.Seq)
		f.batchBytes += b.StoredBytes()
	}
}

// open does nothing if f is open.
func (f *File) open(dir store.View) error {
	if f.Reader != nil {
		return nil
	}
	reader, err := dir.Open(f.Name())
	if err == nil {
		f.Reader = reader
	}
	return f.explain(err)
}

func (f *File) explain(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: file %s is missing", datafile.ErrDamaged, f.Name())
	} else if err != nil {
		return fmt.Errorf("open %s: %w", f.Name(), err)
	}
	return nil
}

// readBatches reads f's batches, as far as status says that they are durable. It is given a
// copy of f's status, because the set's lock guards the original.
func (f *File) readBatches(dir store.View, status fileStatus, logger *slog.Logger) (batches []datafile.Summary, err error) {
	switch status.State {
	case stateOpen, stateClosed:
		batches, err = f.Scan(f.Reader, status.End)
	case stateSealed:
		batches, err = f.ReadFooter(f.Reader, status.End)
	case stateIndexed:
		batches, err = datafile.ReadFooterFile(dir, f.Number)
	default:
		return nil, fmt.Errorf("file %s is in state %q: %w", f.Name(), status.State, datafile.ErrUnsupported)
	}
	if err != nil && (status.State == stateSealed || status.State == stateIndexed) && !errors.Is(err, datafile.ErrUnsupported) {
		footerErr := err
		if status.State == stateIndexed && errors.Is(err, store.ErrUnreadable) { // the scan shows whether the disk answers
			footerErr = fmt.Errorf("%w: the disk cannot read the footer of file %s", datafile.ErrDamaged, f.Name())
		}
		if batches, err = f.Scan(f.Reader, status.End); err == nil && !store.IsOutage(footerErr) {
			logger.Warn("a footer is unreadable; scanned the records instead", "file", f.Name(), "error", footerErr)
			f.flaw.Store(&footerErr)
		}
	}
	return after(batches, max(status.FirstSeq, 1)-1), err
}

func after(batches []datafile.Summary, seq uint64) []datafile.Summary {
	return slices.DeleteFunc(batches, func(b datafile.Summary) bool { return b.Seq <= seq })
}

// Stored is a durable batch and the file that it is in.
type Stored struct {
	File *File
	datafile.Summary
}

func appendStored(to []Stored, f *File, batches []datafile.Summary) []Stored {
	for _, b := range batches {
		to = append(to, Stored{f, b})
	}
	return to
}
