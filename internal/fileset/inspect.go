package fileset

import (
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"slices"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// Loss is damage that leaves unknown what some batches changed.
type Loss struct {
	Err error
	// The batches lie within these.
	FirstSeq, LastSeq uint64

	file string // empty if no one file is at fault
}

// Inspection is as much of a set as can be read. Nothing is changed to make it.
type Inspection struct {
	// Meta is nil if no manifest can be read. The batches then come from all the files that are there.
	Meta    json.RawMessage
	Batches []Stored // in order
	Losses  []Loss

	files []*File
	found map[*File][]datafile.Summary
}

// readOnly lets an inspection use the code of recovery on a View. Its Settle does nothing, and
// the methods that would change the directory must not be called.
type readOnly struct {
	store.Dir
	view store.View
}

func (r readOnly) Open(name string) (store.Reader, error) { return r.view.Open(name) }
func (r readOnly) List() ([]string, error)                { return r.view.List() }
func (readOnly) Settle(string) error                      { return nil }

// Inspect reads what start-up would, and goes on where that would give up. If live is
// set, an owner is at work: the files are then read as far as the manifest says that they
// are durable, and the logs not at all. The caller closes the result.
func Inspect(dir store.View, live bool) (in *Inspection, err error) {
	err = reread(dir, 0, func(m manifest, _ uint64, _ []datafile.ID) error {
		if !live {
			in, err = inspectStopped(dir)
			return err
		}
		m.Files = slices.DeleteFunc(m.Files, func(f *File) bool { return f.transient() || f.End == 0 })
		if in, err = inspect(dir, m, live); err != nil {
			return err
		}
		for _, loss := range in.Losses {
			if !listed(dir, loss.file) {
				in.Close()
				return fs.ErrNotExist
			}
		}
		return nil
	})
	if errors.Is(err, datafile.ErrDamaged) {
		return inspectWithoutManifest(dir, err)
	}
	return in, err
}

// inspectStopped chooses among the manifests as Open does.
func inspectStopped(dir store.View) (*Inspection, error) {
	ids, _, err := listing(dir)
	if err != nil {
		return nil, err
	}
	whole, err := readManifests(dir, ids, skipSettle)
	if err != nil {
		return nil, err
	}
	chosen, err := choose(dir, ids, whole)
	if err != nil {
		return nil, err
	}
	in, err := inspect(dir, chosen.manifest, false)
	if err == nil && chosen.tooOld != nil {
		in.Losses = slices.Insert(in.Losses, 0, Loss{Err: chosen.tooOld, LastSeq: math.MaxUint64})
	}
	return in, err
}

// listed reports whether the latest manifest may list a file.
func listed(dir store.View, name string) (is bool) {
	err := reread(dir, 0, func(m manifest, _ uint64, _ []datafile.ID) error {
		is = slices.ContainsFunc(m.Files, func(f *File) bool { return f.Name() == name })
		return nil
	})
	return is || err != nil || name == ""
}

func inspect(dir store.View, m manifest, live bool) (_ *Inspection, err error) {
	in := &Inspection{Meta: m.Meta, files: m.Files}
	s := &Set{dir: readOnly{view: dir}, logger: slog.New(slog.DiscardHandler), manifest: m}
	s.onDamage = func(f *File, err error) {
		loss := Loss{Err: err, LastSeq: math.MaxUint64}
		if f != nil {
			if loss.file, loss.FirstSeq = f.Name(), f.FirstSeq; f.finished {
				loss.LastSeq = f.LastSeq
			}
		}
		in.Losses = append(in.Losses, loss)
	}
	for _, f := range m.Files {
		if f.finished = f.State != stateOpen; live && !f.finished {
			f.State = stateClosed
		}
	}
	if in.found, err = s.loadFiles(); err != nil {
		in.Close()
		return nil, err
	}
	for _, f := range m.Files {
		in.Batches = appendStored(in.Batches, f, in.found[f])
	}
	sorted(in.Batches)
	return in, nil
}

func inspectWithoutManifest(dir store.View, cause error) (*Inspection, error) {
	ids, _, err := listing(dir)
	if err != nil {
		return nil, err
	}
	var m manifest
	var newest datafile.LastCommit
	losses := []Loss{{Err: cause, LastSeq: math.MaxUint64}}
	for _, id := range ids {
		if id.Role != datafile.Data && id.Role != datafile.Log {
			continue
		}
		f := &File{ID: id}
		err = diagnoseRead(dir, id.Name(), func() (err error) {
			if err = f.open(dir); err == nil {
				id, err = id.Identify(f.Reader)
			}
			return err
		})
		if err == nil {
			if last, _ := id.LastCommit(f.Reader); last.Time > newest.Time { // the inspection meets any error again
				newest = last
			}
		}
		if f.retire(); store.IsOutage(err) {
			return nil, err
		} else if err != nil {
			losses = append(losses, Loss{Err: err, LastSeq: math.MaxUint64})
			continue
		}
		// A log may hold all that is left of what it repeats, and repeating does no harm.
		m.Files = append(m.Files, &File{ID: id, fileStatus: fileStatus{State: stateOpen, Kept: true}, trusted: true})
	}
	// An earlier copy may have left files of an earlier set.
	m.Files = slices.DeleteFunc(m.Files, func(f *File) bool { return newest.End > 0 && f.Set != newest.Set })
	in, err := inspect(dir, m, false)
	if err == nil {
		in.Losses = append(losses, in.Losses...)
	}
	return in, err
}

// Close closes the files.
func (in *Inspection) Close() {
	for _, f := range in.files {
		f.retire()
	}
}
