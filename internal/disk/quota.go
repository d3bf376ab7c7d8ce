package disk

import (
	"context"
	"time"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/rewind"
	"github.com/varve-storage/varve/snapshot"
)

// quickCensus is the length of a census that RefreshUsage repeats without a pause.
const quickCensus = 100 * time.Millisecond

// RefreshUsage takes a census if the figures that matter to a user's quota may be out of date.
// It gives up if ctx ends before the census can begin.
func (d *Disk) RefreshUsage(ctx context.Context, user string) {
	if !d.countIsStale(user) {
		return
	}
	// If this fails, the figures are those of the census before.
	_ = d.compactor.Exclusively(ctx, func() (err error) {
		if d.countIsStale(user) {
			// One that was cut short would put the next one off, and give nothing.
			_, _, err = d.takeCensus(context.WithoutCancel(ctx))
		}
		return err
	})
}

func (d *Disk) countIsStale(user string) bool {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	s := &d.index.census
	switch {
	case d.index.keptPossibly == 0, d.Meta().Owner != user && len(d.Meta().Lent()) == 0:
		return false
	case s.took > quickCensus && time.Since(s.ended) < duePause*s.took:
		return false
	}
	return s.due || s.ended.IsZero() || d.mayHaveLentMore()
}

// SetOverQuota durably says whether a user is over their quota, if the volume is still theirs.
func (d *Disk) SetOverQuota(user string, over bool) error {
	return d.editMeta(func(m *Meta) error {
		m.OverQuota = over && m.Owner == user
		return nil
	})
}

// ShortenHistory frees up to excessBytes of what the history has grown by since its owner
// was last within their quota. Whole commits go, so it may free more.
func (d *Disk) ShortenHistory(ctx context.Context, excessBytes int64) (freedBytes int64, err error) {
	d.index.mu.Lock()
	before := d.usage().HistoryBytes
	if excessBytes <= 0 && d.index.census.counted {
		d.index.census.historyFloorBytes = before
	}
	limit := max(d.index.census.historyFloorBytes, before-excessBytes)
	d.index.mu.Unlock()
	if before <= limit {
		return 0, nil
	}
	warned := d.Describe().HistoryIsShort
	err = d.compactor.Exclusively(ctx, func() error {
		_, found, err := d.takeCensus(ctx)
		if freedBytes = max(before-blocks.Bytes(found.HistoryBlocks), 0); err != nil || blocks.Bytes(found.HistoryBlocks) <= limit {
			return err
		}
		_, batches, err := d.drained()
		if err != nil {
			return err
		}
		err = d.editMeta(func(m *Meta) error {
			commits := rewind.CommitsOf(m.Lineage, batches)
			if i := commits.After(found.Oldest(found.HistoryBlocks - uint64(limit/blocks.Size))); i > 0 && m.History.Window > 0 {
				m.History = snapshot.History{Window: m.History.Window, Seq: commits[i].Seq, Since: commits[i].Time, Shortened: true}
			}
			return nil
		})
		if err != nil {
			return err
		}
		if !warned {
			d.logger.Warn("the history is shorter than its window, to keep to the owner's quota", "user", d.Meta().Owner)
		}
		_, found, err = d.takeCensus(ctx)
		freedBytes = max(before-blocks.Bytes(found.HistoryBlocks), 0)
		return err
	})
	if err != nil {
		return 0, err
	}
	d.compactor.Wake()
	return freedBytes, nil
}
