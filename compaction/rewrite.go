package compaction

import (
	"context"
	"errors"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// badSectorPause is how long a disk gets to recover before a record that it refuses is
// given up for good.
const badSectorPause = 2 * time.Second

// Move is a batch before and after a rewrite.
type Move struct {
	From, To fileset.Stored
	// Runs is what was kept, with its old offsets: one for each run of To.
	Runs []datafile.Placed
}

// rewrite replaces the victims with one file, or with none if nothing in them is
// live. It calls progress with each share of the work that is done.
func (c *Compactor) rewrite(ctx context.Context, victims []candidate, progress func(share float64)) (err error) {
	var moves []Move
	var old []*fileset.File
	var oldBytes, liveBytes int64
	for _, victim := range victims {
		old, oldBytes = append(old, victim.File), oldBytes+victim.Bytes
		if victim.liveBytes() == 0 {
			continue
		}
		batches, err := c.set.Batches(victim.File)
		if store.IsOutage(err) {
			return err
		} else if err != nil {
			return c.skipUnreadable(victim.File, err)
		}
		for _, b := range batches {
			if live := c.contents.Live(b); len(live) > 0 {
				moves = append(moves, Move{From: b, Runs: live})
				liveBytes += storedBytes(live)
			}
		}
	}
	var output *fileset.File
	var newBytes int64
	if len(moves) > 0 {
		draft, err := c.set.Draft(victims[0].Reduced)
		if err != nil {
			return err
		}
		err = c.copy(ctx, draft, moves, func(n int64) { progress(float64(n) / float64(liveBytes)) })
		if err != nil {
			draft.Discard()
			return err
		}
		if output, err = draft.Finish(); err != nil {
			return err
		}
		for i := range moves {
			moves[i].To.File = output
		}
		newBytes = draft.Size()
		c.pool.Counters.WrittenBytes.Add(newBytes)
	}
	c.contents.Moved(old, moves)
	c.pool.ReclaimedBytes.Add(max(oldBytes-newBytes, 0))
	return c.set.Replace(old, output)
}

func storedBytes(runs []datafile.Placed) (total int64) {
	for _, run := range runs {
		total += run.StoredBytes()
	}
	return total
}

func (c *Compactor) copy(ctx context.Context, draft *fileset.Draft, moves []Move, copied func(bytes int64)) (err error) {
	var source *datafile.Source
	for i := range moves {
		m := &moves[i]
		if i == 0 || m.From.File != moves[i-1].From.File {
			source = m.From.File.Source(m.From.File.Reader)
			source.Pause = func() error { return clock.Sleep(ctx, badSectorPause) }
		}
		m.To.Summary, err = draft.Copy(source, m.From.Summary, m.Runs, func(run datafile.Run, damaged bool) error {
			if damaged {
				c.contents.Damaged(m.From, run)
			}
			copied(run.StoredBytes())
			return ctx.Err()
		})
		if errors.Is(err, datafile.ErrSource) && ctx.Err() == nil && !store.IsOutage(err) {
			return c.skipUnreadable(m.From.File, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
