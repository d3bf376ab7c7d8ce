package datafile

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/varve-storage/varve/internal/store"
)

// ErrAltered accompanies ErrDamaged when a document has its full length and no zeroed sector.
// A crash leaves a document short or with such a sector, so this one was whole and changed later.
var ErrAltered = errors.New("it was once whole")

// WriteDocument durably writes a file that holds payload as its one record.
// After an error the file may or may not exist, whole or torn.
func WriteDocument(dir store.Dir, number uint64, role Role, payload []byte) error {
	w, err := Create(dir, ID{Number: number, Role: role})
	if err != nil {
		return err
	}
	w.borrowBuffer(int64(len(payload)), false)
	w.put(record{kind: kindDocument}, payload)
	return errors.Join(w.sync(), w.Close())
}

// ReadDocument returns the payload that WriteDocument wrote.
func ReadDocument(dir store.View, number uint64, role Role) (payload []byte, err error) {
	id := ID{Number: number, Role: role}
	r, err := dir.Open(id.Name())
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", id.Name(), err)
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if id, err = id.Identify(r); err != nil {
		return nil, err
	}
	rec, payload, err := id.readRecord(r, role.firstOffset())
	if errors.Is(err, ErrDamaged) && rec.kind == kindDocument {
		raw := make([]byte, rec.length)
		if n, _ := r.ReadAt(raw, role.firstOffset()+recordHeaderBytes); n == len(raw) && !bytes.Contains(raw, make([]byte, 2)) && !bytes.HasSuffix(raw, []byte{0}) {
			return nil, fmt.Errorf("%w; %w", err, ErrAltered)
		}
	}
	if err == nil && rec.kind != kindDocument {
		return nil, id.damaged(role.firstOffset(), "not a document")
	}
	return payload, err
}

// WriteFooterFile stores summaries as a file of their own, for a file that a
// crash or a failed write left without a footer.
func WriteFooterFile(dir store.Dir, number uint64, summaries []Summary) error {
	return WriteDocument(dir, number, Footer, encodeFooter(summaries))
}

// ReadFooterFile returns the summaries that WriteFooterFile stored.
func ReadFooterFile(dir store.View, number uint64) ([]Summary, error) {
	payload, err := ReadDocument(dir, number, Footer)
	if err != nil {
		return nil, err
	}
	return ID{Number: number, Role: Footer}.decodeFooter(payload)
}
