package disk

import (
	"context"
	"sort"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/rewind"
	"github.com/varve-storage/varve/snapshot"
)

// A census sweeps the summaries of all batches to find the dead records that writes alone do not
// reveal: those that only a deleted snapshot, a released clone or expired history kept.

// To bound its cost, a census waits this many times as long as the last one took. The first
// applies if it may find dead blocks, and the second if only dead trims or blocks that are
// left to clones.
const (
	duePause        = 10
	worthwhilePause = 200
)

// censusState says when the next census is to be taken.
type censusState struct {
	due        bool      // the next may find dead blocks
	worthwhile bool      // the next may find dead trims
	liveTrims  bool      // the last one left trims that may die later
	superseded time.Time // when the oldest state of the history stopped being the latest; zero if it has not
	// These are of the last one.
	ended time.Time
	took  time.Duration
	seq   uint64 // of the newest batch that it saw
	tally
}

// tally is the figures that a census counts and that last until the next.
type tally struct {
	counted       bool // a census has counted them; until then they are the saved ones
	historyBlocks uint64
	// These are as in Usage.
	lentBytes int64
	lent      map[uint64]int64
	// historyFloorBytes is what the history may keep although its owner is over their quota.
	historyFloorBytes int64
}

func (x *index) keepsHistory() bool { return x.keptPossibly == snapshot.Open }

// expectExpiry notes that a state stopped being the latest at t. The caller holds x.mu.
func (x *index) expectExpiry(t time.Time) {
	if x.keepsHistory() && x.census.superseded.IsZero() {
		x.census.superseded = t
	}
}

func (d *Disk) censusDue() bool {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	s := &d.index.census
	expired := d.expiresWithin(0)
	pause := time.Since(s.ended)
	return ((s.due || expired) && pause >= duePause*s.took) || (pause >= worthwhilePause*s.took && (s.worthwhile || d.mayHaveLentMore()))
}

// expiresWithin reports whether the history has a state to let go in less than that time. The
// caller holds index.mu.
func (d *Disk) expiresWithin(limit time.Duration) bool {
	now, timeline := d.stamper.now()
	wait, expires := untilExpiry(d.Meta().History, d.index.census.superseded, timeline, now)
	return expires && wait < limit
}

// untilExpiry returns how long it is until a state that stopped being the latest at superseded
// is to go. That is a sixteenth of the window late, so that one census lets many states go.
func untilExpiry(h snapshot.History, superseded time.Time, timeline rewind.Timeline, now time.Time) (wait time.Duration, expires bool) {
	return h.Window + h.Window/16 - timeline.Elapsed(superseded, now), h.Window > 0 && !superseded.IsZero()
}

// mayHaveLentMore reports whether writes since the last census may have left blocks to
// clones and exports alone. The caller holds index.mu.
func (d *Disk) mayHaveLentMore() bool {
	return d.index.seq != d.index.census.seq && len(d.Meta().Lent()) > 0
}

// drained returns the batches that the index has seen, in order. No file may be
// replaced meanwhile.
func (d *Disk) drained() (stored []fileset.Stored, batches []datafile.Summary, err error) {
	d.index.mu.Lock()
	seq := d.index.seq
	d.index.mu.Unlock()
	if stored, err = d.set.AllBatches(); err != nil {
		return nil, nil, err
	}
	stored = stored[:sort.Search(len(stored), func(i int) bool { return stored[i].Seq > seq })]
	for _, s := range stored {
		batches = append(batches, s.Summary)
	}
	return stored, batches, nil
}

// takeCensus lets old history go and marks all that is dead. It returns the
// lineage that it went by. The caller is within Exclusively.
func (d *Disk) takeCensus(ctx context.Context) (lineage snapshot.Lineage, found snapshot.Census, err error) {
	start := time.Now()
	d.index.mu.Lock()
	d.index.census = censusState{seq: d.index.seq, tally: d.index.census.tally}
	counted := d.index.census.historyBlocks
	d.index.mu.Unlock()
	var next time.Time
	var editErr error
	defer func() {
		d.index.mu.Lock()
		defer d.index.mu.Unlock()
		s := &d.index.census
		if s.ended, s.took, s.due = time.Now(), time.Since(start), s.due || err != nil || editErr != nil; err != nil {
			return
		}
		s.historyBlocks += found.HistoryBlocks - counted
		if !s.counted {
			s.counted, s.historyFloorBytes = true, min(s.historyFloorBytes, blocks.Bytes(max(found.HistoryBlocks, counted)))
		}
		s.lentBytes, s.lent = blocks.Bytes(found.LentBlocks), map[uint64]int64{}
		for seq, n := range found.Lent {
			s.lent[seq] = blocks.Bytes(n)
		}
		if !next.IsZero() {
			s.superseded = time.Time{}
			d.index.expectExpiry(next)
		}
		for _, f := range d.index.files.byFile {
			s.liveTrims = s.liveTrims || f.trims > int64(len(f.deadTrims))
		}
	}()

	stored, batches, err := d.drained()
	if err != nil {
		return lineage, found, err
	}
	// If this fails, more is kept than need be until the next time.
	editErr = d.editMeta(func(m *Meta) error {
		next = d.expire(m, batches)
		m.Prune(func(first, last uint64) bool {
			i := sort.Search(len(batches), func(i int) bool { return batches[i].Seq >= first })
			return i < len(batches) && batches[i].Seq <= last
		})
		return nil
	})
	lineage = d.keptLineage()
	found, err = lineage.TakeCensus(ctx, batches, func(batch int, run datafile.Placed) {
		d.index.mu.Lock()
		defer d.index.mu.Unlock()
		d.index.files.byFile[stored[batch].File].markRunDead(stored[batch].Seq, run)
	})
	return lineage, found, err
}

// keptLineage returns a lineage that has every kept state. So it waits for a snapshot that is
// being taken, whose state is kept before the meta names it.
func (d *Disk) keptLineage() snapshot.Lineage {
	d.metaMu.Lock()
	defer d.metaMu.Unlock()
	return d.Meta().Lineage
}

// expire moves the start of the history up to its window, and returns when the
// oldest state that is left stopped being the latest.
func (d *Disk) expire(m *Meta, batches []datafile.Summary) time.Time {
	h := &m.History
	if h.Window == 0 {
		return time.Time{}
	}
	now, timeline := d.stamper.now()
	start := timeline.WindowStart(*h, now)
	commits := rewind.CommitsOf(m.Lineage, batches)
	i := commits.At(start)
	if i > 0 {
		h.Seq, h.Since, h.Shortened = commits[i].Seq, start, h.Shortened && start.Equal(h.Since)
	}
	if i+1 == len(commits) {
		return time.Time{}
	}
	return commits[i+1].Time
}
