package objstore

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// inspected is a bucket's directory, as far as it can be read. It builds no index, as a
// server that checks a bucket has one in memory already.
type inspected struct {
	batches []fileset.Stored
	losses  []fileset.Loss
	removed []uint64      // ascending
	pieces  []storedPiece // live or not, by address
}

type storedPiece struct {
	address uint64
	extent
}

func explainInspection(name string, err error) error {
	if errors.Is(err, fileset.ErrAbsent) {
		return ErrNoSuchBucket
	}
	return explain(name, err)
}

func inspect(name string, found *fileset.Inspection) (*inspected, error) {
	in := &inspected{batches: found.Batches, losses: found.Losses}
	if found.Meta != nil {
		if _, _, err := parseDescription(name, found.Meta, 0); errors.Is(err, datafile.ErrUnsupported) {
			return nil, explain(name, err)
		} else if err != nil {
			in.losses = append(in.losses, fileset.Loss{Err: err, LastSeq: math.MaxUint64})
		}
	}
	files := newLiveMap()
	for _, batch := range in.batches {
		at := files.locate(batch)
		for run, offset := range batch.Runs() {
			if isTombstone(run) {
				in.removed = append(in.removed, run.Address)
			} else if run.Kind == datafile.Piece {
				in.pieces = append(in.pieces, storedPiece{run.Address, at.extent(run, offset)})
			}
		}
	}
	slices.Sort(in.removed)
	slices.SortFunc(in.pieces, func(a, b storedPiece) int { return cmp.Compare(a.address, b.address) })
	return in, nil
}

// records yields the records that no tombstone names. A batch with a note that cannot be
// decoded is added to the losses.
func (in *inspected) records() iter.Seq[*record] {
	return func(yield func(*record) bool) {
		for _, batch := range in.batches {
			var failure error
			for run := range batch.Runs() {
				if _, removed := slices.BinarySearch(in.removed, run.Address); removed || run.Kind != datafile.Note {
					continue
				}
				if r, err := decodeRecord(run); err != nil {
					failure = fmt.Errorf("file %s, batch %d: %w", batch.File.Name(), batch.Seq, err)
				} else if !yield(r) {
					return
				}
			}
			if failure != nil {
				in.losses = append(in.losses, fileset.Loss{Err: failure, FirstSeq: batch.Seq, LastSeq: batch.Seq})
			}
		}
	}
}

func (in *inspected) piece(address uint64) (storedPiece, bool) {
	i, found := slices.BinarySearchFunc(in.pieces, address, func(p storedPiece, address uint64) int { return cmp.Compare(p.address, address) })
	if !found {
		return storedPiece{}, false
	}
	return in.pieces[i], true
}

// content returns the pieces of a record's content, in order, and whether those are all.
// It goes by their lengths, since the manifest that gives the size of a piece may be lost.
func (in *inspected) content(r *record) (pieces []storedPiece, whole bool) {
	whole = true
	for _, s := range r.segments() {
		left := s.size
		for index := int64(0); left > 0 && index < 1<<pieceIndexBits; index++ {
			p, found := in.piece(pieceAddress(s.blob, index))
			if !found {
				break
			}
			pieces, left = append(pieces, p), left-int64(p.length)
		}
		whole = whole && left == 0
	}
	return pieces, whole
}

func (in *inspected) lost() (lost []string) {
	for _, loss := range in.losses {
		lost = append(lost, loss.Err.Error())
	}
	slices.Sort(lost)
	return slices.Compact(lost)
}

// offline calls f with the directory of a bucket that no server has open.
func offline(location, name string, options Options, f func(store.View) error) error {
	if store.CheckName(name) != nil {
		return ErrNoSuchBucket
	}
	options, err := options.withDefaults()
	if err != nil {
		return err
	}
	path := bucketPath(name)
	return cluster.Offline(location, path, "bucket "+name, options.Logger, func(s store.Store) error { return f(s.View(path)) })
}
