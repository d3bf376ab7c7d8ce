package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

// maxChanges bounds one page of a diff.
const maxChanges = 500_000

// maxUnnoticedSkew is the largest difference between a caller's clock and the server's that is
// ignored, since the request's time in transit could explain it.
const maxUnnoticedSkew = 3 * time.Second

type diffPage struct {
	client.Diff
	// NextOffsetBytes, unless 0, is the next page's "offset_bytes".
	NextOffsetBytes int64 `json:"next_offset_bytes,omitempty"`
}

func describeSnapshot(s volume.Snapshot) client.Snapshot {
	return client.Snapshot{Name: s.Name, Time: s.Time, SizeBytes: s.SizeBytes, UniqueBytes: s.UniqueBytes}
}

func snapshotName(r *http.Request) string { return r.PathValue("name") + "@" + r.PathValue("snap") }

func (a *api) listSnapshots(w http.ResponseWriter, r *http.Request) error {
	list, err := a.Catalog.Snapshots(r.Context(), r.PathValue("name"))
	if err != nil {
		return err
	}
	snapshots := []client.Snapshot{}
	for _, s := range list {
		snapshots = append(snapshots, describeSnapshot(s))
	}
	reply(w, http.StatusOK, snapshots)
	return nil
}

type arrivalKey struct{}

// noteArrival records when each request came. An age counts from then, however long the
// request waits for a takeover or for a quota's figures.
func noteArrival(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), arrivalKey{}, time.Now())))
	})
}

// waited returns how long ago a request came.
func waited(r *http.Request) time.Duration {
	if arrival, ok := r.Context().Value(arrivalKey{}).(time.Time); ok {
		return time.Since(arrival)
	}
	return 0
}

// pointInTime returns the point in the history that a request asks for, or nil for the present.
func pointInTime(r *http.Request, spec client.SnapshotSpec) (*volume.PointInTime, error) {
	var when volume.PointInTime
	switch age := spec.AgeMilliseconds; {
	case age == nil && spec.At == nil:
		return nil, nil
	case age == nil && !spec.At.IsZero():
		when.Time = *spec.At
	case age == nil || spec.At != nil || *age < 0:
		return nil, fmt.Errorf("%w moment: give either a time or an age that is not negative", volume.ErrInvalid)
	default:
		when.Age = time.Duration(min(*age, 1<<42)) * time.Millisecond // which cannot overflow
	}
	if sent, err := http.ParseTime(r.Header.Get("Date")); err == nil {
		// The header has whole seconds, so the middle of that second is the best guess.
		if skew := time.Since(sent.Add(time.Second/2)) - waited(r); skew.Abs() > maxUnnoticedSkew {
			when.ClockSkew = skew
		}
	}
	return &when, nil
}

func (a *api) createSnapshot(w http.ResponseWriter, r *http.Request) error {
	spec, err := decode[client.SnapshotSpec](r)
	if err != nil {
		return err
	}
	when, err := pointInTime(r, spec)
	if err != nil {
		return err
	}
	sharing, err := a.Catalog.Sharing(r.PathValue("name"))
	if err != nil {
		return err
	}
	var made volume.Snapshot
	err = a.withinQuota(r, sharing.Owner, 0, func() (err error) {
		if name := r.PathValue("name") + "@" + spec.Name; when == nil {
			made, err = a.Catalog.CreateSnapshot(name)
		} else {
			when.Age += waited(r)
			made, err = a.Catalog.CreateSnapshotAsOf(name, *when)
		}
		return err
	})
	if err != nil {
		return err
	}
	a.record(r, "created a snapshot", "snapshot", made.Name)
	reply(w, http.StatusCreated, describeSnapshot(made))
	return nil
}

func (a *api) deleteSnapshot(w http.ResponseWriter, r *http.Request) error {
	if err := a.Catalog.DeleteSnapshot(snapshotName(r)); err != nil {
		return err
	}
	a.record(r, "deleted a snapshot", "snapshot", snapshotName(r))
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a *api) restoreSnapshot(w http.ResponseWriter, r *http.Request) error {
	restore, err := decode[client.RestoreOptions](r)
	var s volume.Snapshot
	if err == nil {
		s, err = a.Catalog.Snapshot(snapshotName(r))
	}
	if err == nil {
		err = a.growing(r, s.SizeBytes, func() error { return a.Catalog.Restore(s.Name, restore.Force) })
	}
	if err != nil {
		return err
	}
	a.record(r, "restored a snapshot", "snapshot", snapshotName(r))
	return a.replyVolume(w, http.StatusOK, r.PathValue("name"))
}

// cloneSnapshot gives no client.Volume, as that would wait for the clone's index.
func (a *api) cloneSnapshot(w http.ResponseWriter, r *http.Request) error {
	clone, err := decode[client.CloneSpec](r)
	var s volume.Snapshot
	if err == nil {
		s, err = a.Catalog.Snapshot(snapshotName(r))
	}
	if owner := callerAsOwner(r); err == nil {
		err = a.withinQuota(r, *owner, s.SizeBytes, func() error { return a.Catalog.CloneWith(s.Name, clone.Name, volume.Settings{Owner: owner}) })
	}
	if err != nil {
		return err
	}
	a.record(r, "cloned a snapshot", "snapshot", snapshotName(r), "volume", clone.Name)
	if passedOn(r) {
		if err := a.Catalog.HandOver(clone.Name, a.asked(r)); err != nil {
			a.Logger.Warn("a new clone stays on this server", "volume", clone.Name, "error", err)
		}
	}
	reply(w, http.StatusCreated, client.Cloned{Name: clone.Name, Origin: s.Name, SizeBytes: s.SizeBytes})
	return nil
}

func (a *api) diffSnapshots(w http.ResponseWriter, r *http.Request) error {
	from, err := strconv.ParseInt(cmp.Or(r.FormValue("offset_bytes"), "0"), 10, 64)
	if err != nil {
		return fmt.Errorf("%w offset_bytes: give the last page's next_offset_bytes", volume.ErrInvalid)
	}
	page := diffPage{Diff: client.Diff{Changes: []client.Change{}}}
	err = a.Catalog.Diff(since(r), snapshotName(r), func(c volume.Change) bool {
		if len(page.Changes) == maxChanges {
			page.NextOffsetBytes = c.Offset
		} else if c.Offset >= from {
			page.Changes = append(page.Changes, client.Change{Range: client.Range{OffsetBytes: c.Offset, LengthBytes: c.Length}, Zero: c.Zero})
		}
		return page.NextOffsetBytes == 0
	})
	if err == nil {
		reply(w, http.StatusOK, page)
	}
	return err
}
