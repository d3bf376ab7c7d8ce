package fileset

import (
	"encoding/json"
	"errors"
	"log/slog"
	"slices"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// maxRereads bounds how often a reader starts again because the owner has
// replaced a file under it.
const maxRereads = 100

// reread calls use with the latest manifest and the directory's files, unless that manifest
// is the one numbered known. A failure counts only if the directory has stood still meanwhile.
func reread(dir store.View, known uint64, use func(m manifest, number uint64, ids []datafile.ID) error) (err error) {
	var last []datafile.ID
	for range maxRereads {
		ids, _, listErr := listing(dir)
		if listErr != nil {
			return listErr
		}
		if err != nil && slices.Equal(ids, last) {
			break
		}
		last = ids
		if number, only := onlyManifest(ids); only && number == known {
			return nil
		}
		var whole []candidate
		if whole, err = readManifests(dir, ids, skipSettle); err == nil {
			if _, left := leftBehind(dir, whole[0]); left {
				return ErrAbsent
			}
			err = use(whole[0].manifest, whole[0].number, ids)
		}
		if err == nil || errors.Is(err, datafile.ErrUnsupported) {
			break
		}
	}
	return err
}

// onlyManifest returns the number of the manifest among the files, if there is just one.
func onlyManifest(ids []datafile.ID) (number uint64, only bool) {
	count := 0
	for _, id := range ids {
		if id.Role == datafile.Manifest {
			number, count = id.Number, count+1
		}
	}
	return number, count == 1
}

// Mirror follows the batches up to one sequence number in a directory that
// another may own and compact. It is not safe for concurrent use.
type Mirror struct {
	dir      store.View
	seq      uint64
	logger   *slog.Logger
	manifest uint64 // the number of the last one read
	files    map[datafile.ID]*File
}

// NewMirror returns a mirror that has read nothing yet.
func NewMirror(dir store.View, seq uint64, logger *slog.Logger) *Mirror {
	return &Mirror{dir: dir, seq: seq, logger: logger}
}

// Refresh reads the latest manifest. If there is a new one, it calls apply with
// its Meta and the batches, in order, of the files that were not listed before.
// Unless that fails, it then retires the files that are listed no more.
func (m *Mirror) Refresh(apply func(meta json.RawMessage, added []Stored) error) error {
	// What has been read is kept between attempts, so that each is shorter than the last.
	read := map[datafile.ID][]Stored{}
	var opened []*File
	defer func() {
		for _, f := range opened {
			if m.files[f.ID] != f {
				f.retire()
			}
		}
	}()
	return reread(m.dir, m.manifest, func(latest manifest, number uint64, _ []datafile.ID) error {
		files := map[datafile.ID]*File{}
		var added []Stored
		for _, f := range latest.Files {
			if f.transient() || f.End == 0 || f.FirstSeq > m.seq {
				continue
			}
			if files[f.ID] = m.files[f.ID]; files[f.ID] != nil {
				continue
			}
			if len(read[f.ID]) == 0 {
				opened = append(opened, f)
				batches, err := m.read(f)
				if err != nil {
					return err
				}
				read[f.ID] = batches
			}
			if batches := read[f.ID]; len(batches) > 0 {
				files[f.ID], added = batches[0].File, append(added, batches...)
			}
		}
		if err := apply(latest.Meta, sorted(added)); err != nil {
			return err
		}
		for id, f := range m.files {
			if f != nil && files[id] == nil {
				f.retire()
			}
		}
		m.files, m.manifest = files, number
		return nil
	})
}

func (m *Mirror) read(f *File) ([]Stored, error) {
	var batches []datafile.Summary
	err := diagnoseRead(m.dir, f.Name(), func() (err error) {
		if err = f.open(m.dir); err == nil {
			batches, err = f.readBatches(m.dir, f.fileStatus, m.logger)
		}
		return err
	})
	return appendStored(nil, f, slices.DeleteFunc(batches, func(b datafile.Summary) bool { return b.Seq > m.seq })), err
}

// Close retires every file.
func (m *Mirror) Close() {
	for _, f := range m.files {
		if f != nil {
			f.retire()
		}
	}
}
