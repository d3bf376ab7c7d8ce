package objstore

import (
	"fmt"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// rebuild fills an empty live map, and returns the index.
func (l *liveMap) rebuild(batches []fileset.Stored) (*index, error) {
	tombstones, notes := map[uint64]*file{}, 0
	for _, batch := range batches {
		f := l.file(batch.File)
		for run := range batch.Runs() {
			if f.runBytes += run.StoredBytes(); isTombstone(run) {
				tombstones[run.Address] = f
			} else if run.Kind == datafile.Note {
				notes++
			}
		}
	}
	found := restored{make([]keyed, 0, notes), idSet{}}
	locations := make([]*batchLocation, len(batches))
	for i, batch := range batches {
		locations[i] = l.locate(batch)
		if err := l.restoreRecords(batch, locations[i], tombstones, &found); err != nil {
			return nil, fmt.Errorf("file %s, batch %d: %w", batch.File.Name(), batch.Seq, err)
		}
	}
	// Pieces that no record refers to are dead, those of writes that were cut too.
	for i, batch := range batches {
		for run, offset := range batch.Runs() {
			if run.Kind == datafile.Piece && found.blobs.has(run.Address>>pieceIndexBits) {
				l.addPiece(run.Address, locations[i].extent(run, offset))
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
func (l *liveMap) restoreRecords(batch fileset.Stored, at *batchLocation, tombstones map[uint64]*file, found *restored) (err error) {
	var last *record
	for run, offset := range batch.Runs() {
		switch {
		case run.Kind == datafile.Piece:
			if last != nil && isDetailsOf(run, last.id) {
				last.placeDetails(at.extent(run, offset))
			}
		case run.Kind != datafile.Note:
			return errMalformed
		case isTombstone(run):
		case tombstones[run.Address] != nil:
			l.markDead(run.Address, deadNote{at.file, tombstones[run.Address]})
		default:
			if last, err = decodeRecord(run); err != nil {
				return err
			}
			last.placeNote(at)
			found.records = append(found.records, keyed{last.key, last})
			for _, s := range last.segments() {
				if found.blobs.has(s.blob) {
					l.extraRefs[s.blob]++
				}
				found.blobs.add(s.blob)
			}
		}
	}
	return nil
}
