package quota

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/volume"
)

const (
	// Watch looks once in watchInterval. It rests watchPause times as long as a look took,
	// but no longer than idleInterval.
	watchInterval = time.Second
	watchPause    = 10
	// idleInterval is how often a user's usage is counted while their volumes on this server
	// keep what they kept. Counting lists the whole store.
	idleInterval = 30 * time.Second
)

// holdings sums up the volumes of one user, on this server, that have a schedule or a history.
type holdings struct {
	quotaBytes, bytes int64
	snapshots         int
	mayBePaused       bool // a schedule, which is to go on as soon as there is room
}

// check is what a user had when their usage was last counted.
type check struct {
	holdings
	time time.Time
}

// Watch holds back the schedules and histories of this server's volumes while their
// owners are over their quotas. It returns when ctx ends.
func (k *Keeper) Watch(ctx context.Context, catalog *volume.Catalog, logger *slog.Logger) {
	var checks map[string]check
	for pause, failing := watchInterval, false; clock.Sleep(ctx, pause) == nil; {
		start := time.Now()
		var err error
		if checks, err = k.enforce(ctx, catalog, checks); err != nil && !failing && ctx.Err() == nil {
			logger.Warn("cannot hold schedules and history to the quotas just now", "error", err)
		}
		pause, failing = min(max(watchInterval, watchPause*time.Since(start)), idleInterval), err != nil
		if len(checks) == 0 && err == nil { // no volume has an owner and grows by itself
			pause = clock.PollPause(start, watchInterval)
		}
	}
}

// enforce is one look. It is given the checks that the last one returned, by user.
func (k *Keeper) enforce(ctx context.Context, catalog *volume.Catalog, before map[string]check) (checks map[string]check, all error) {
	checks = map[string]check{}
	began := time.Now()
	err := catalog.EnforceQuotas(ctx, func(id string, volumes []volume.Info) (excess int64, counted bool) {
		user, err := k.limited(ctx, id)
		h := holdings{quotaBytes: user.QuotaBytes}
		for _, v := range volumes {
			h.bytes += v.SizeBytes + v.SnapshotBytes + v.HistoryBytes
			h.snapshots += v.Snapshots
			h.mayBePaused = h.mayBePaused || (v.Schedule.Every > 0 && v.QuotaWarning != "")
		}
		if last := before[id]; err == nil && last.holdings == h && !h.mayBePaused && began.Sub(last.time) < idleInterval {
			checks[id] = last
			return 0, false
		}
		if err == nil && h.quotaBytes > 0 {
			excess, err = k.excess(ctx, id, h.quotaBytes, began)
		}
		if all = errors.Join(all, err); err == nil {
			checks[id] = check{h, began}
		}
		return excess, err == nil
	})
	if err != nil { // so the next look tries again
		checks = nil
	}
	return checks, errors.Join(all, err)
}

// excess returns by how much a user is over their quota. It makes sure before it says that they are.
func (k *Keeper) excess(ctx context.Context, id string, quotaBytes int64, began time.Time) (int64, error) {
	used, err := k.used(ctx, id, began)
	if err == nil && used > quotaBytes {
		used, err = k.count(ctx, id, true)
	}
	return used - quotaBytes, err
}
