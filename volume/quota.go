package volume

import (
	"context"
	"errors"
	"strings"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/disk"
)

// RefreshUsage brings a user's figures in Info.UsageByUser up to date. Otherwise they follow
// a deletion or a write within a few seconds. It covers the volumes that are open here, as
// those that are closed do not change, and leaves out those that it is still waiting for when ctx ends.
func (c *Catalog) RefreshUsage(ctx context.Context, user string) {
	for _, o := range c.volumes.Resources() {
		o.head().RefreshUsage(ctx, user)
	}
}

// EnforceQuotas holds back the volumes of this process whose owners are over their quotas. Call it
// regularly. For each user who has volumes with a schedule or a history, it calls excess with those,
// to learn by how much the user is over. That is 0 or less if they are not, and is unknown or
// unchanged if the second result is false.
//
// While a user is over, their volumes take no scheduled snapshots, and each history makes room for
// new commits by dropping its oldest. So it does not grow, but a lower quota alone takes nothing from it.
func (c *Catalog) EnforceQuotas(ctx context.Context, excess func(user string, volumes []Info) (int64, bool)) (err error) {
	byOwner := map[string][]state{}
	for _, s := range c.volumes.Owned(func(s *state) bool {
		m := metaIn(s)
		return m.Owner != "" && s.Err == nil && (m.History.Window > 0 || m.Schedule.Every > 0)
	}) {
		owner := metaIn(&s).Owner
		byOwner[owner] = append(byOwner[owner], s)
	}
	for user, states := range byOwner {
		if excessBytes, known := excess(user, c.describeAll(states)); known {
			err = errors.Join(err, c.enforceQuota(ctx, user, excessBytes, states))
		}
	}
	return err
}

func (c *Catalog) enforceQuota(ctx context.Context, user string, excessBytes int64, states []state) (err error) {
	for _, s := range states {
		if d := c.headIfOpen(s.Name); d != nil { // the history of a closed one does not grow
			freed, cutErr := d.ShortenHistory(ctx, excessBytes)
			excessBytes, err = excessBytes-freed, errors.Join(err, unlessGone(named(s.Name, d.OrClosed(cutErr))))
		}
	}
	for _, s := range states {
		m := metaIn(&s)
		over := excessBytes > 0 && m.Schedule.Every > 0
		if over == m.OverQuota {
			continue
		}
		err = errors.Join(err, unlessGone(c.maintain(s.Name, func(e *entry) error {
			o, err := openExisting(e)
			if err != nil {
				return err
			}
			if err = o.head().SetOverQuota(user, over); err == nil && over {
				o.logger.Warn("scheduled snapshots are paused, as the owner is over their quota", "user", user, "by", bytesize.Format(excessBytes))
			} else if err == nil && m.Schedule.Every > 0 {
				o.logger.Info("scheduled snapshots go on, as the owner is within their quota", "user", user)
			}
			return named(o.name, err)
		})))
	}
	return err
}

// unlessGone drops an error that comes of a volume having been closed, deleted or moved.
func unlessGone(err error) error {
	if errors.Is(err, ErrClosed) || errors.Is(err, ErrFenced) || errors.Is(err, ErrNotFound) || errors.Is(err, ErrElsewhere) {
		return nil
	}
	return err
}

// quotaWarning is Info.QuotaWarning.
func quotaWarning(about disk.Description) string {
	var effects []string
	if about.OverQuota && about.Schedule.Every > 0 {
		effects = append(effects, "scheduled snapshots are paused")
	}
	if about.HistoryIsShort {
		effects = append(effects, "the history has been shortened")
	}
	if len(effects) == 0 {
		return ""
	}
	return strings.Join(effects, " and ") + " for the owner's quota: delete something, or ask the administrator for more"
}
