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

// Fill stores a stream whose base has that size, in files that count for nothing yet. It
// returns how much data those hold.
func (r *Reception) Fill(ctx context.Context, stream *backup.Reader, baseBytes int64) (dataBytes int64, err error) {
	// Beyond its end the base may hide data, which must not show through.
	_, hidden := blocks.Of(0, min(baseBytes, stream.Header.SizeBytes))
	if stream.Header.Since == nil {
		hidden = maxBlocks
	}
	for next := uint64(0); ; {
		record, err := stream.Next()
		first, end := blocks.Of(record.Offset, record.Length)
		if errors.Is(err, io.EOF) {
			first, end = maxBlocks, maxBlocks
		} else if err := errors.Join(err, ctx.Err()); err != nil {
			return 0, err
		}
		r.trims = extend(r.trims, datafile.Trimmed, max(next, hidden), first)
		if next = end; record.Data == nil {
			r.trims = extend(r.trims, datafile.Trimmed, first, end)
		} else {
			dataBytes += r.add(first, record.Data, stream.Header.Since != nil)
		}
		last := first == maxBlocks
		if last || len(r.data) >= stageBlocks*blocks.Size || len(r.trims) >= stageTrims {
			if err := r.flush(last); err != nil || last {
				return dataBytes, err
			}
		}
	}
}

// add takes the blocks from first on, and returns how much of them is to be stored. One of zeros
// is left out, and is trimmed if there is a base that may have data there.
func (r *Reception) add(first uint64, data []byte, hasBase bool) (dataBytes int64) {
	block := first
	for content := range slices.Chunk(data, blocks.Size) {
		if !blocks.IsZero(content) {
			r.writes = extend(r.writes, datafile.Written, block, block+1)
			r.data = append(append(r.data, content...), make([]byte, blocks.Size-len(content))...)
			dataBytes += int64(len(content))
		} else if hasBase {
			r.trims = extend(r.trims, datafile.Trimmed, block, block+1)
		}
		block++
	}
	return dataBytes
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

func (r *Reception) flush(last bool) (err error) {
	shared := r.disk.shared
	if runs := slices.Concat(r.trims, r.writes); len(runs) > 0 {
		if err = shared.Compaction.Reserve(int64(len(r.data))); err == nil && r.draft == nil {
			r.draft, err = r.disk.set.Draft(false)
		}
		if err == nil {
			err = r.draft.Append(datafile.Batch{Seq: r.seq, Time: time.Now(), Runs: runs, Payloads: slices.Collect(slices.Chunk(r.data, blocks.Size))})
		}
		r.trims, r.writes, r.data = r.trims[:0], r.writes[:0], r.data[:0]
	}
	if err != nil || r.draft == nil || (!last && r.draft.Size() < shared.Compaction.FileBytes) {
		return err
	}
	draft := r.draft
	r.draft = nil
	file, err := draft.Finish()
	if err != nil {
		return err
	}
	shared.Data.WrittenBytes.Add(draft.Size())
	r.files = append(r.files, file)
	for _, summary := range draft.Summaries() {
		r.batches = append(r.batches, fileset.Stored{File: file, Summary: summary})
	}
	return nil
}
