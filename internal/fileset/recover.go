package fileset

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"

	"github.com/varve-storage/varve/internal/datafile"
	"github.com/varve-storage/varve/internal/store"
)

const firstNumber = 1

// ErrAbsent means that a directory holds no set, or only what a creation or a
// deletion that was cut short has left. Delete clears it.
var ErrAbsent = errors.New("nothing is stored here")

// Open reads a directory's manifest. Recover must come next.
func Open(dir store.Dir) (*Set, error) {
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	if len(names) == 0 || slices.Contains(names, tombstone) {
		return nil, ErrAbsent
	}
	s := &Set{dir: dir}
	var ids []datafile.ID
	for _, name := range names {
		if id, ok := datafile.ParseName(name); ok {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b datafile.ID) int { return cmp.Compare(a.Number, b.Number) })
	for _, id := range ids {
		s.nextNumber = id.Number + 1
		if id.Role == datafile.Manifest {
			s.manifests = append(s.manifests, id.Name())
		} else {
			s.debris = append(s.debris, id.Name()) // until Recover finds it listed
		}
	}

	err = fmt.Errorf("%w: the manifest file is missing", datafile.ErrDamaged)
	for _, id := range slices.Backward(ids) {
		if id.Role != datafile.Manifest {
			continue
		}
		if err = s.readManifest(id); err == nil {
			return s, nil
		}
		if !errors.Is(err, datafile.ErrDamaged) {
			return nil, err
		}
		if len(names) == 1 && id.Number == firstNumber {
			return nil, ErrAbsent
		}
	}
	return nil, err
}

func (s *Set) readManifest(id datafile.ID) error {
	if err := s.dir.Settle(id.Name()); err != nil {
		return err
	}
	payload, err := datafile.ReadDocument(s.dir, id.Number, id.Role)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(payload, &s.manifest); err != nil {
		return fmt.Errorf("manifest %s: %w", id.Name(), err)
	}
	return nil
}

// Recover finishes the files that a crash left open, and returns the batches to
// apply, in order. If it fails it has changed nothing, and the set is closed.
// It needs no free space.
func (s *Set) Recover(logger *slog.Logger) ([]Stored, error) {
	summaries := map[*File][]datafile.Summary{}
	var drainedSeq uint64
	for _, f := range s.manifest.Files {
		found, err := s.load(f, logger)
		if err != nil {
			return nil, errors.Join(err, s.Close())
		}
		if summaries[f] = found; len(found) > 0 {
			f.lastSeq = found[len(found)-1].Seq
		}
		if !f.transient() {
			drainedSeq = max(drainedSeq, f.lastSeq)
		}
	}

	// Debris goes first: that makes room, and clears torn footer files away.
	listed := map[string]bool{}
	for _, f := range s.manifest.Files {
		listed[f.Name()] = true
		listed[datafile.ID{Number: f.Number, Role: datafile.Footer}.Name()] = f.State == stateIndexed
	}
	found := s.debris
	s.debris = nil
	for _, name := range found {
		switch {
		case listed[name]:
		case len(s.manifests) > 1: // another manifest may list it
			s.debris = append(s.debris, name)
		default:
			s.discard(name)
		}
	}
	if len(s.manifests) > 1 {
		s.changes++
	}
	s.unlist(func(f *File) bool {
		redundant := f.transient() && f.lastSeq <= drainedSeq
		if redundant {
			_ = f.Reader.Close() // only read from
		}
		return redundant
	})

	var batches []Stored
	for _, f := range s.manifest.Files {
		if f.transient() {
			f.Kept = true
			s.changes++
		}
		if f.State == stateClosed && datafile.WriteFooterFile(s.dir, f.Number, summaries[f]) == nil {
			f.State = stateIndexed
			s.changes++
		}
		for _, summary := range summaries[f] {
			batches = append(batches, Stored{File: f, Summary: summary})
		}
	}
	slices.SortStableFunc(batches, func(a, b Stored) int { return cmp.Compare(a.Seq, b.Seq) })

	// No commit counts before a save has succeeded, so this one may fail.
	if err := s.save(); err != nil {
		logger.Warn("cannot save the manifest yet", "error", err)
	}
	return batches, nil
}

// load opens f and returns its batches.
func (s *Set) load(f *File, logger *slog.Logger) (summaries []datafile.Summary, err error) {
	if f.State == stateOpen {
		err = s.dir.Settle(f.Name())
	}
	if err == nil {
		var reader store.Reader
		if reader, err = s.dir.Open(f.Name()); err == nil {
			f.Reader = reader
			f.sizeBytes, err = reader.Size()
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: file %s is missing", datafile.ErrDamaged, f.Name())
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", f.Name(), err)
	}

	switch f.State {
	case stateOpen:
		summaries, f.End, err = f.Recover(f.Reader, f.End)
		f.State = stateClosed
		s.changes++
		return summaries, err
	case stateClosed:
		return f.Scan(f.Reader, f.End)
	case stateSealed:
		summaries, err = f.ReadFooter(f.Reader, f.End)
	case stateIndexed:
		summaries, err = datafile.ReadFooterFile(s.dir, f.Number)
	default:
		return nil, fmt.Errorf("file %s is in state %q: %w", f.Name(), f.State, datafile.ErrUnsupported)
	}
	if err != nil && !errors.Is(err, datafile.ErrUnsupported) {
		logger.Warn("a footer is unreadable; scanning the records instead", "file", f.Name(), "error", err)
		return f.Scan(f.Reader, f.End)
	}
	return summaries, err
}
