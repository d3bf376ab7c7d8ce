package fileset

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/varve-storage/varve/internal/datafile"
	"github.com/varve-storage/varve/internal/store"
)

const firstNumber = 1

// ErrAbsent means that a directory holds no set, or only what a creation or a
// deletion that was cut short has left. Delete clears it.
var ErrAbsent = errors.New("nothing is stored here")

type manifest struct {
	Set uint64 `json:"set,string"`
	// Meta is the owner's description of what the files hold.
	Meta      json.RawMessage `json:"meta"`
	Replicas  int             `json:"replicas,omitempty"`
	LiveBytes int64           `json:"live_bytes"`
	// Seq is the last batch that reached a data file. Compaction may have dropped it.
	Seq   uint64  `json:"seq"`
	Files []*File `json:"files"`
	// Removed names files that were listed once and may still exist.
	Removed []string `json:"removed,omitempty"`
	Terms   []term   `json:"terms,omitempty"`
	Scrub   Scrub    `json:"scrub,omitzero"`
}

func (m *manifest) storedBytes() (total int64) {
	for _, f := range m.Files {
		total += f.Bytes
	}
	return total
}

// listing returns the files of a directory that holds a set, by rising number.
func listing(dir store.View) (ids []datafile.ID, err error) {
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	if len(names) == 0 || slices.Contains(names, tombstone) {
		return nil, ErrAbsent
	}
	for _, name := range names {
		if id, ok := datafile.ParseName(name); ok {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b datafile.ID) int { return cmp.Compare(a.Number, b.Number) })
	return ids, nil
}

// readManifest returns the newest manifest that is whole, and its number. It calls
// before with the name of each that it tries.
func readManifest(dir store.View, ids []datafile.ID, before func(name string) error) (m manifest, number uint64, err error) {
	err = fmt.Errorf("%w: the manifest file is missing", datafile.ErrDamaged)
	for _, id := range slices.Backward(ids) {
		if id.Role != datafile.Manifest {
			continue
		}
		var payload []byte
		if err = before(id.Name()); err == nil {
			payload, err = datafile.ReadDocument(dir, id.Number, id.Role)
		}
		switch {
		case err == nil:
			if err := json.Unmarshal(payload, &m); err != nil || slices.Contains(m.Files, nil) {
				return manifest{}, 0, fmt.Errorf("%w: manifest %s is malformed: %w", datafile.ErrDamaged, id.Name(), cmp.Or(err, fs.ErrInvalid))
			}
			return m, id.Number, nil
		case !errors.Is(err, datafile.ErrDamaged):
			return manifest{}, 0, err
		case len(ids) == 1 && id.Number == firstNumber:
			return manifest{}, 0, ErrAbsent
		}
	}
	return manifest{}, 0, err
}
