package objstore

import (
	"fmt"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// rebuild fills an empty ledger, and returns the index.
func (l *ledger) rebuild(batches []fileset.Stored) (*index, error) {
	kills, notes := map[uint64]*file{}, 0
	for _, batch := range batches {
		f := l.file(batch.File)
		for run := range batch.Runs() {
			if f.runBytes += run.StoredBytes(); isKill(run) {
				kills[run.Address] = f
			} else if run.Kind == datafile.Note {
				notes++
			}
		}
	}
	found := restored{make([]keyed, 0, notes), idSet{}}
	homes := make([]*home, len(batches))
	for i, batch := range batches {
		homes[i] = l.home(batch)
		if err := l.restoreRecords(batch, homes[i], kills, &found); err != nil {
			return nil, fmt.Errorf("file %s, batch %d: %w", batch.File.Name(), batch.Seq, err)
		}
	}
	// Pieces that no record refers to are dead, those of writes that were cut too.
	for i, batch := range batches {
		for run, offset := range batch.Runs() {
			if run.Kind == datafile.Piece && found.blobs.has(run.Address>>pieceIndexBits) {
				l.addPiece(run.Address, homes[i].extent(run, offset))
			}
		}
	}
	return buildIndex(found.records)
}

// restored is the live records, and the blobs that they refer to.
type restored struct {
	records []keyed
	blobs   idSet
}

// idSet has a bit for each ID. IDs come from a counter, so it stays in the CPU's cache.
type idSet map[uint64]uint64

func (s idSet) add(id uint64)      { s[id/64] |= 1 << (id % 64) }
func (s idSet) has(id uint64) bool { return s[id/64]&(1<<(id%64)) != 0 }

// restoreRecords adds a batch's live records to found.
func (l *ledger) restoreRecords(batch fileset.Stored, h *home, kills map[uint64]*file, found *restored) (err error) {
	var last *record
	for run, offset := range batch.Runs() {
		switch {
		case run.Kind == datafile.Piece:
			if last != nil && isDetailsOf(run, last.id) {
				last.placeDetails(h.extent(run, offset))
			}
		case run.Kind != datafile.Note:
			return errMalformed
		case isKill(run):
		case kills[run.Address] != nil:
			l.bury(run.Address, grave{h.file, kills[run.Address]})
		default:
			if last, err = decodeRecord(run); err != nil {
				return err
			}
			last.placeNote(h)
			found.records = append(found.records, keyed{last.key, last})
			for _, s := range last.segments() {
				if found.blobs.has(s.blob) {
					l.shares[s.blob]++
				}
				found.blobs.add(s.blob)
			}
		}
	}
	return nil
}
