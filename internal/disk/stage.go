package disk

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
)

// These are the most data and the most trims in one batch of a stream.
const (
	stageBlocks = 1024
	stageTrims  = 4096
)

// stage is a stream's data in files that count for nothing yet. All its batches have one
// sequence number, as no two touch the same block.
type stage struct {
	disk    *Disk
	seq     uint64
	draft   *fileset.Draft
	files   []*fileset.File
	batches []fileset.Stored
	// dataBytes is how much data it has been given to store.
	dataBytes int64

	trims, writes []datafile.Run
	data          []byte
}

// fill stores a stream whose base has that size.
func (s *stage) fill(ctx context.Context, stream *backup.Reader, baseBytes int64) error {
	// Beyond its end the base may hide data, which must not show through.
	_, hidden := blocks.Of(0, min(baseBytes, stream.Header.SizeBytes))
	if stream.Header.Since == nil {
		hidden = maxBlocks
	}
	for next := uint64(0); ; {
		r, err := stream.Next()
		first, end := blocks.Of(r.Offset, r.Length)
		if errors.Is(err, io.EOF) {
			first, end = maxBlocks, maxBlocks
		} else if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		s.trims = extend(s.trims, datafile.Trimmed, max(next, hidden), first)
		if next = end; r.Data == nil {
			s.trims = extend(s.trims, datafile.Trimmed, first, end)
		} else {
			s.add(first, r.Data, stream.Header.Since != nil)
		}
		last := first == maxBlocks
		if last || len(s.data) >= stageBlocks*blocks.Size || len(s.trims) >= stageTrims {
			if err := s.flush(last); err != nil || last {
				return err
			}
		}
	}
}

// add takes the blocks from first on. One of zeros is left out, and is trimmed if there is
// a base that may have data there.
func (s *stage) add(first uint64, data []byte, hasBase bool) {
	block := first
	for content := range slices.Chunk(data, blocks.Size) {
		if !blocks.IsZero(content) {
			s.writes = extend(s.writes, datafile.Written, block, block+1)
			s.data = append(append(s.data, content...), make([]byte, blocks.Size-len(content))...)
			s.dataBytes += int64(len(content))
		} else if hasBase {
			s.trims = extend(s.trims, datafile.Trimmed, block, block+1)
		}
		block++
	}
}

func extend(runs []datafile.Run, kind datafile.RunKind, first, end uint64) []datafile.Run {
	switch n := len(runs) - 1; {
	case first >= end:
	case n >= 0 && runs[n].Address+runs[n].Count == first:
		runs[n].Count += end - first
	default:
		runs = append(runs, datafile.Run{Kind: kind, Address: first, Count: end - first})
	}
	return runs
}

func (s *stage) flush(last bool) (err error) {
	shared := s.disk.shared
	if runs := slices.Concat(s.trims, s.writes); len(runs) > 0 {
		if err = shared.Compaction.Reserve(int64(len(s.data))); err == nil && s.draft == nil {
			s.draft, err = s.disk.set.Draft(false)
		}
		if err == nil {
			err = s.draft.Append(datafile.Batch{Seq: s.seq, Time: time.Now(), Runs: runs, Payloads: slices.Collect(slices.Chunk(s.data, blocks.Size))})
		}
		s.trims, s.writes, s.data = s.trims[:0], s.writes[:0], s.data[:0]
	}
	if err != nil || s.draft == nil || (!last && s.draft.Size() < shared.Compaction.FileBytes) {
		return err
	}
	draft := s.draft
	s.draft = nil
	file, err := draft.Finish()
	if err != nil {
		return err
	}
	shared.Data.WrittenBytes.Add(draft.Size())
	s.files = append(s.files, file)
	for _, summary := range draft.Summaries() {
		s.batches = append(s.batches, fileset.Stored{File: file, Summary: summary})
	}
	return nil
}

func (s *stage) discard() {
	if s.draft != nil {
		s.draft.Discard()
	}
	s.disk.set.Discard(s.files...)
}
