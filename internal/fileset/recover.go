package fileset

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// Open reads a directory's manifest. Recover must come next.
func Open(dir store.Dir, logger *slog.Logger) (*Set, error) {
	ids, strayTombstone, err := listing(dir)
	if err != nil {
		return nil, err
	}
	whole, err := readManifests(dir, ids, dir.Settle)
	if err != nil {
		return nil, err
	}
	if deletion, left := leftBehind(dir, whole[0]); left {
		return nil, setAside(dir, deletion, logger)
	}
	chosen, err := choose(dir, ids, whole)
	if err != nil {
		return nil, err
	}
	s := &Set{dir: dir, logger: logger, obsolete: map[string]uint64{}, manifest: chosen.manifest, tooOld: chosen.tooOld}
	for _, id := range ids {
		if s.nextNumber = id.Number + 1; id.Role != datafile.Manifest {
			s.found = append(s.found, id.Name())
			continue
		}
		s.manifests = append(s.manifests, id.Name())
		if id.Number > chosen.number && !slices.ContainsFunc(whole, func(c candidate) bool { return c.number == id.Number }) {
			logger.Warn("taking a damaged manifest for one that a crash cut short", "file", id.Name(), "using", chosen.name())
		}
	}
	if strayTombstone {
		s.found = append(s.found, tombstone)
	}
	// The next manifest must count as later than all that are here, and than those that
	// came before one which does not say when it was written.
	if chosen.Written == 0 {
		s.manifest.Written = modTime(dir, chosen.name())
	}
	for _, c := range whole {
		s.manifest.Written = max(s.manifest.Written, c.Written)
	}
	// A set that has been put back after its deletion needs one at once, to tell copies so.
	if deletion, restored := deletionOf(dir, chosen.candidate); restored {
		s.manifest.Written = max(s.manifest.Written, deletion.Time)
		s.nextNumber = max(s.nextNumber, deletion.LastNumber+1)
		s.changes++
	}
	dir.SetReplicas(s.manifest.Replicas)
	return s, nil
}

// setAside empties a directory that an earlier copy left behind, and returns ErrAbsent.
// The files are kept, in case somebody has put them there on purpose.
func setAside(dir store.Dir, deletion store.Deletion, logger *slog.Logger) error {
	where, err := dir.(store.CopyableDir).SetAside(deletion)
	if err != nil {
		return fmt.Errorf("set aside what an earlier copy of the store left behind: %w", err)
	}
	logger.Warn("this was deleted in the store that was copied here, and an earlier copy left it behind; "+
		"remove it, or move it back with the server stopped", "moved_to", where)
	return ErrAbsent
}

// Recover finishes the files that a crash left open, and returns the batches to
// apply, in order. If it fails it has changed nothing, and the set is closed.
// It needs no free space.
func (s *Set) Recover() ([]Stored, error) {
	if s.tooOld != nil {
		return nil, s.tooOld
	}
	found, err := s.loadFiles()
	if err != nil {
		s.Close()
		return nil, err
	}

	// Obsolete files go first: that makes room, and clears torn footer files away.
	if len(s.manifests) > 1 {
		s.changes++
	}
	for _, name := range s.unlisted() {
		if s.obsolete[name] = 0; len(s.manifests) > 1 && name != tombstone { // another manifest may list it
			s.obsolete[name] = s.changes
		}
	}
	s.removeObsolete()
	s.unlist(func(f *File) bool {
		if len(found[f]) == 0 {
			f.retire()
		}
		return f.Retired()
	})

	var batches []Stored
	for _, f := range s.manifest.Files {
		if f.transient() {
			f.Kept = true
			s.changes++
		}
		f.add(found[f])
		s.manifest.Seq = max(s.manifest.Seq, f.LastSeq)
		_, stale := s.obsolete[datafile.ID{Number: f.Number, Role: datafile.Footer}.Name()]
		if f.State == stateClosed && !stale && datafile.WriteFooterFile(s.dir, f.Number, found[f]) == nil {
			f.State = stateIndexed
			s.changes++
		}
		batches = appendStored(batches, f, found[f])
	}

	// No commit counts before a save has succeeded, so this one may fail.
	if err := s.Save(); err != nil {
		s.logger.Warn("cannot save the manifest yet", "error", err)
	}
	return sorted(batches), nil
}

// unlisted returns the files that Open saw and that the manifest does not list.
func (s *Set) unlisted() []string {
	listed := map[string]bool{}
	for _, f := range s.manifest.Files {
		for _, name := range f.names() {
			listed[name] = true
		}
	}
	names := slices.DeleteFunc(s.found, func(name string) bool { return listed[name] })
	for _, name := range names {
		if !slices.Contains(s.manifest.Removed, name) {
			s.logger.Info("removing a file that a crash or an earlier copy left behind", "file", name)
		}
	}
	s.found = nil
	return names
}

// loadFiles opens the files, and returns the batches in each that count.
func (s *Set) loadFiles() (map[*File][]datafile.Summary, error) {
	// The logs come first, as they know how far the data files were durable.
	logs := map[*File]datafile.Recovered{}
	var syncedSeq uint64
	for _, f := range s.manifest.Files {
		if !f.transient() {
			continue
		}
		finished := f.State != stateOpen
		r, err := s.load(f, 0)
		if err != nil && finished && f.Reader != nil {
			r.Lost, r.LostSeq = err, f.LastSeq
		} else if err := s.reportDamage(f, err); err != nil {
			return nil, err
		}
		logs[f] = r
		for _, b := range r.Summaries {
			syncedSeq = max(syncedSeq, b.Follows())
		}
	}

	found := map[*File][]datafile.Summary{}
	drainedSeq := s.manifest.Seq
	for _, f := range s.manifest.Files {
		if f.transient() {
			continue
		}
		r, err := s.load(f, syncedSeq)
		if err := s.reportDamage(f, cmp.Or(err, r.Lost)); err != nil {
			return nil, err
		}
		found[f] = r.Summaries
		for _, b := range r.Summaries {
			drainedSeq = max(drainedSeq, b.Seq)
		}
	}
	if drainedSeq < syncedSeq {
		err := fmt.Errorf("%w: the log builds on batch %d, which the last data file lacks", datafile.ErrDamaged, syncedSeq)
		if err := s.reportDamage(nil, err); err != nil {
			return nil, err
		}
	}
	for f, r := range logs {
		if r.LostSeq > drainedSeq {
			if err := s.reportDamage(f, r.Lost); err != nil {
				return nil, err
			}
		}
		found[f] = after(r.Summaries, drainedSeq)
	}
	return found, nil
}

// reportDamage returns err, unless it is damage and this is an inspection, which records it
// and goes on.
func (s *Set) reportDamage(f *File, err error) error {
	if s.onDamage == nil || !errors.Is(err, datafile.ErrDamaged) {
		return err
	}
	s.onDamage(f, err)
	return nil
}

// load opens f and reads its batches, which are durable up to syncedSeq.
func (s *Set) load(f *File, syncedSeq uint64) (r datafile.Recovered, err error) {
	err = diagnoseRead(s.dir, f.Name(), func() (err error) {
		r, err = s.loadOnce(f, syncedSeq)
		return err
	})
	s.advanceWritten(r.Summaries)
	return r, err
}

func (s *Set) loadOnce(f *File, syncedSeq uint64) (r datafile.Recovered, err error) {
	if f.State == stateOpen {
		err = f.explain(s.dir.Settle(f.Name()))
	}
	if err == nil {
		err = f.open(s.dir)
	}
	if err != nil {
		return r, err
	}
	if f.State != stateOpen {
		r.Summaries, err = f.readBatches(s.dir, f.fileStatus, s.logger)
		return r, err
	}
	if f.trusted {
		syncedSeq = math.MaxUint64
	}
	if r, err = f.Recover(f.Reader, f.End, syncedSeq); err != nil {
		return r, err
	}
	if r.Torn > 0 {
		s.logger.Warn("dropping a commit that a crash cut short", "file", f.Name(), "offset", r.End)
	}
	if f.Bytes, err = f.Reader.Size(); err != nil {
		return r, err
	}
	if r.BadTail != nil {
		s.logger.Warn("a sector after the last commit is unreadable; no commit is known to lie on it", "error", r.BadTail)
		f.flaw.Store(&r.BadTail)
	}
	f.State, f.End = stateClosed, r.End
	s.changes++
	return r, nil
}
