package volume

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/snapshot"
)

// quickCensus is the length of a census that RefreshUsage repeats without a pause.
const quickCensus = 100 * time.Millisecond

// RefreshUsage brings a user's figures in Info.UsageByUser up to date. Otherwise they follow
// a deletion or a write within a few seconds. It covers the volumes that are open here, and
// leaves out those that it is still waiting for when ctx ends.
func (c *Catalog) RefreshUsage(ctx context.Context, user string) {
	for _, d := range c.disks() {
		if !d.countIsStale(user) {
			continue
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
}

func (d *disk) countIsStale(user string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := &d.census
	switch {
	case d.keptPossibly == 0, d.meta.Owner != user && len(d.meta.Lent()) == 0:
		return false
	case s.took > quickCensus && time.Since(s.ended) < duePause*s.took:
		return false
	}
	return s.due || s.ended.IsZero() || d.mayHaveLentMore()
}

// EnforceQuota tells the catalog by how much a user is over their quota, which is 0 or less
// if they are not. Call it regularly. While they are over it, their volumes that are open
// here take no scheduled snapshots, and each history makes room for new commits by dropping
// its oldest. So it does not grow, but a lower quota alone takes nothing from it.
func (c *Catalog) EnforceQuota(ctx context.Context, user string, excessBytes int64) (err error) {
	var owned []*disk
	for _, d := range c.disks() {
		if m := d.currentMeta(); m.Owner == user && m.exists() {
			freed, cutErr := d.shortenHistory(ctx, excessBytes)
			owned, excessBytes, err = append(owned, d), excessBytes-freed, errors.Join(err, d.unlessGone(cutErr))
		}
	}
	for _, d := range owned {
		m := d.currentMeta()
		over := excessBytes > 0 && m.Schedule.Every > 0
		if over == m.OverQuota {
			continue
		}
		editErr := d.editMeta(func(m *meta) error {
			m.OverQuota = over && m.Owner == user
			return nil
		})
		if err = errors.Join(err, d.unlessGone(editErr)); editErr == nil && over {
			d.logger.Warn("scheduled snapshots are paused, as the owner is over their quota", "user", user, "by", bytesize.Format(excessBytes))
		} else if editErr == nil && m.Schedule.Every > 0 {
			d.logger.Info("scheduled snapshots go on, as the owner is within their quota", "user", user)
		}
	}
	return err
}

// unlessGone names an error, and drops one that comes of the disk having been closed.
func (d *disk) unlessGone(err error) error {
	if err = d.orClosed(err); errors.Is(err, ErrClosed) || errors.Is(err, ErrFenced) {
		return nil
	}
	return d.named(err)
}

// shortenHistory frees up to excessBytes of what the history has grown by since its owner
// was last within their quota. Whole commits go, so it may free more.
func (d *disk) shortenHistory(ctx context.Context, excessBytes int64) (freedBytes int64, err error) {
	d.mu.Lock()
	before, warned := d.usage().HistoryBytes, d.historyIsShort()
	if excessBytes <= 0 && d.census.counted {
		d.census.historyFloorBytes = before
	}
	limit := max(d.census.historyFloorBytes, before-excessBytes)
	d.mu.Unlock()
	if before <= limit {
		return 0, nil
	}
	err = d.compactor.Exclusively(ctx, func() error {
		_, found, err := d.takeCensus(ctx)
		if freedBytes = max(before-offsetOf(found.HistoryBlocks), 0); err != nil || offsetOf(found.HistoryBlocks) <= limit {
			return err
		}
		_, batches, err := d.drained()
		if err != nil {
			return err
		}
		err = d.editMeta(func(m *meta) error {
			commits := m.Commits(batches)
			if i := commits.After(found.Oldest(found.HistoryBlocks - uint64(limit/BlockSize))); i > 0 && m.History.Window > 0 {
				m.History = snapshot.History{Window: m.History.Window, Seq: commits[i].Seq, Since: commits[i].Time, Shortened: true}
			}
			return nil
		})
		if err != nil {
			return err
		}
		if !warned {
			d.logger.Warn("the history is shorter than its window, to keep to the owner's quota", "user", d.currentMeta().Owner)
		}
		_, found, err = d.takeCensus(ctx)
		freedBytes = max(before-offsetOf(found.HistoryBlocks), 0)
		return err
	})
	if err != nil {
		return 0, err
	}
	d.compactor.Wake()
	return freedBytes, nil
}

// historyIsShort reports whether a quota has taken commits that the window would still have.
// The caller holds mu.
func (d *disk) historyIsShort() bool {
	h, now := d.meta.History, d.now()
	return h.Shortened && d.clock.timeline.WindowStart(h, now).Equal(h.Since)
}

// quotaWarning is Info.QuotaWarning.
func (m meta) quotaWarning(historyIsShort bool) string {
	var effects []string
	if m.OverQuota && m.Schedule.Every > 0 {
		effects = append(effects, "scheduled snapshots are paused")
	}
	if historyIsShort {
		effects = append(effects, "the history has been shortened")
	}
	if len(effects) == 0 {
		return ""
	}
	return strings.Join(effects, " and ") + " for the owner's quota: delete something, or ask the administrator for more"
}
