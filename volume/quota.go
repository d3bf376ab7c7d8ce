package volume

import (
	"context"
	"errors"
	"strings"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/disk"
)

// RefreshUsage brings a user's figures in Info.UsageByUser up to date. Otherwise they follow
// a deletion or a write within a few seconds. It covers the volumes that are open here, and
// leaves out those that it is still waiting for when ctx ends.
func (c *Catalog) RefreshUsage(ctx context.Context, user string) {
	for _, d := range c.disks() {
		d.RefreshUsage(ctx, user)
	}
}

// EnforceQuota tells the catalog by how much a user is over their quota, which is 0 or less
// if they are not. Call it regularly. While they are over it, their volumes that are open
// here take no scheduled snapshots, and each history makes room for new commits by dropping
// its oldest. So it does not grow, but a lower quota alone takes nothing from it.
func (c *Catalog) EnforceQuota(ctx context.Context, user string, excessBytes int64) (err error) {
	var owned []*disk.Disk
	for _, d := range c.disks() {
		if m := d.Meta(); m.Owner == user && m.Exists() {
			freed, cutErr := d.ShortenHistory(ctx, excessBytes)
			owned, excessBytes, err = append(owned, d), excessBytes-freed, errors.Join(err, unlessGone(d, cutErr))
		}
	}
	for _, d := range owned {
		m := d.Meta()
		over := excessBytes > 0 && m.Schedule.Every > 0
		if over == m.OverQuota {
			continue
		}
		editErr := d.SetOverQuota(user, over)
		if err = errors.Join(err, unlessGone(d, editErr)); editErr == nil && over {
			c.loggerOf(d).Warn("scheduled snapshots are paused, as the owner is over their quota", "user", user, "by", bytesize.Format(excessBytes))
		} else if editErr == nil && m.Schedule.Every > 0 {
			c.loggerOf(d).Info("scheduled snapshots go on, as the owner is within their quota", "user", user)
		}
	}
	return err
}

// unlessGone names an error, and drops one that comes of the disk having been closed.
func unlessGone(d *disk.Disk, err error) error {
	if err = d.OrClosed(err); errors.Is(err, ErrClosed) || errors.Is(err, ErrFenced) {
		return nil
	}
	return named(d.Name(), err)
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
