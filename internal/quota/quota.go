// Package quota holds users to their byte quotas. A quota counts what volume.Info.UsageByUser
// says, and the content of the user's buckets. A request that would pass it is refused.
// A write to a disk never is, so schedules and history are held back instead.
package quota

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/volume"
)

const (
	// maxAge is how long the volumes' figures are trusted for object writes.
	maxAge = 2 * time.Second
	// maxRefreshTime is how long a request waits for fresh figures, as a volume cannot be
	// counted during a step of its compaction. After that it goes by the last ones.
	maxRefreshTime = 5 * time.Second
)

// ErrExceeded is what a refusal wraps.
var ErrExceeded = errors.New("the quota is used up")

// Keeper is safe for concurrent use once its fields are set. Requests to different
// servers at the same moment do not see each other.
type Keeper struct {
	User        func(ctx context.Context, id string) (users.User, error)
	Volumes     func() ([]volume.Info, error)
	ObjectBytes func(ctx context.Context, id string) (int64, error)
	// RefreshUsage, unless nil, is volume.Catalog.RefreshUsage.
	RefreshUsage func(ctx context.Context, id string)

	mu      sync.Mutex       // guards pending
	pending map[string]int64 // bytes that have been admitted and may not show yet

	listMu sync.Mutex // guards the rest, and is held while the volumes are listed
	listed time.Time  // when the last listing began
	bytes  map[string]int64
}

// AdmitObject refuses more bytes for a user's buckets, or counts them until release is called.
func (k *Keeper) AdmitObject(ctx context.Context, id string, bytes int64) (release func(), err error) {
	if release, err = k.admit(ctx, id, bytes, false); errors.Is(err, ErrExceeded) {
		return k.admit(ctx, id, bytes, true) // a volume may just have been deleted
	}
	return release, err
}

// AdmitVolume is AdmitObject for volumes and snapshots.
func (k *Keeper) AdmitVolume(ctx context.Context, id string, bytes int64) (func(), error) {
	release, err := k.admit(ctx, id, bytes, true)
	if err != nil {
		return nil, err
	}
	return func() {
		k.listMu.Lock()
		k.listed = time.Time{}
		k.listMu.Unlock()
		release()
	}, nil
}

// limited returns the user who has an ID, with a QuotaBytes of 0 if no quota applies.
func (k *Keeper) limited(ctx context.Context, id string) (users.User, error) {
	if id == "" || id == users.Administrator {
		return users.User{}, nil
	}
	user, err := k.User(ctx, id)
	if errors.Is(err, users.ErrNotFound) || (err == nil && user.ID != id) {
		return users.User{}, nil
	}
	return user, err
}

func (k *Keeper) admit(ctx context.Context, id string, bytes int64, exact bool) (release func(), err error) {
	user, err := k.limited(ctx, id)
	if err != nil {
		return nil, err
	} else if user.QuotaBytes == 0 {
		return func() {}, nil
	}
	// What is pending is read first, as it stops being so only once it shows as used.
	pending := k.add(id, bytes)
	used, err := k.count(ctx, id, exact)
	if err == nil && used+pending > user.QuotaBytes {
		err = fmt.Errorf("%w: user %s may have %s, and would have %s; delete something, or ask the administrator for more",
			ErrExceeded, user.Name, bytesize.Format(user.QuotaBytes), bytesize.Format(used+pending))
	}
	if err != nil {
		k.add(id, -bytes)
		return nil, err
	}
	return func() { k.add(id, -bytes) }, nil
}

func (k *Keeper) add(id string, bytes int64) int64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pending == nil {
		k.pending = map[string]int64{}
	}
	k.pending[id] += bytes
	return k.pending[id]
}

// count returns what a user has: either as of now, or at little cost.
func (k *Keeper) count(ctx context.Context, id string, exact bool) (int64, error) {
	if !exact {
		return k.used(ctx, id, time.Now().Add(-maxAge))
	}
	k.refreshUsage(ctx, id)
	return k.used(ctx, id, time.Now())
}

func (k *Keeper) refreshUsage(ctx context.Context, ids ...string) {
	ctx, cancel := context.WithTimeout(ctx, maxRefreshTime)
	defer cancel()
	for _, id := range ids {
		if k.RefreshUsage != nil && ctx.Err() == nil {
			k.RefreshUsage(ctx, id)
		}
	}
}

// Usage returns what counts towards the quotas of some users, by their IDs.
func (k *Keeper) Usage(ctx context.Context, list []users.User) (map[string]int64, error) {
	var ids []string
	for _, u := range list {
		ids = append(ids, u.ID)
	}
	k.refreshUsage(ctx, ids...)
	usage, began := map[string]int64{}, time.Now()
	for _, u := range list {
		used, err := k.used(ctx, u.ID, began)
		if err != nil {
			return nil, err
		}
		usage[u.ID] = used
	}
	return usage, nil
}

// used returns what counts towards a user's quota, going by a listing of the volumes that began after a time.
func (k *Keeper) used(ctx context.Context, id string, after time.Time) (int64, error) {
	volumeBytes, err := k.volumeBytes(id, after)
	objectBytes, objectErr := k.ObjectBytes(ctx, id)
	return volumeBytes + objectBytes, errors.Join(err, objectErr)
}

func (k *Keeper) volumeBytes(id string, after time.Time) (int64, error) {
	k.listMu.Lock()
	defer k.listMu.Unlock()
	if began := time.Now(); !k.listed.After(after) {
		list, err := k.Volumes()
		if err != nil {
			return 0, err
		}
		k.listed, k.bytes = began, map[string]int64{}
		for _, v := range list {
			for user, bytes := range v.UsageByUser {
				k.bytes[user] += bytes
			}
		}
	}
	return k.bytes[id], nil
}
