package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// SnapshotSpec is what a snapshot of a volume is made from.
type SnapshotSpec struct {
	// Name is the part after the @.
	Name string `json:"name"`
	// At, if set, asks for the last commit at or before a time in the history window.
	At *time.Time `json:"at,omitempty"`
	// AgeMilliseconds does the same for that long ago. The server measures it, so steps of
	// its clock do not matter. Set one of the two at most.
	AgeMilliseconds *int64 `json:"age_milliseconds,omitempty"`
}

// Snapshot describes a volume as it was at one instant.
type Snapshot struct {
	// Name is NAME@SNAP.
	Name      string    `json:"name"`
	Time      time.Time `json:"time"`
	SizeBytes int64     `json:"size_bytes"`
	// UniqueBytes is the data that deleting it would free. It is 0 in a new one.
	UniqueBytes int64 `json:"unique_bytes"`
}

// RestoreOptions say what restoring a snapshot may do.
type RestoreOptions struct {
	// Force disconnects the volume's clients instead of refusing.
	Force bool `json:"force,omitempty"`
}

// CloneSpec is what a new volume is made from, besides a snapshot.
type CloneSpec struct {
	Name string `json:"name"`
}

// Cloned is the volume that a clone has made. [Client.Volume] tells the rest, once the
// server has read its index.
type Cloned struct {
	Name string `json:"name"`
	// Origin is NAME@SNAP.
	Origin    string `json:"origin"`
	SizeBytes int64  `json:"size_bytes"`
}

// Change is a range in which two snapshots differ.
type Change struct {
	Range
	// Zero says that the newer has no data there.
	Zero bool `json:"zero"`
}

// Diff is the changes between two snapshots, in order.
type Diff struct {
	Changes []Change `json:"changes"`
}

func snapshotPath(fullName string) (string, error) {
	name, snap, _ := strings.Cut(fullName, "@")
	if name == "" || snap == "" {
		return "", &Error{Code: CodeInvalid, Message: fmt.Sprintf("invalid snapshot name %q: write NAME@SNAP", fullName)}
	}
	return volumePath(name) + "/snapshots" + segment(snap), nil
}

// onSnapshot is call for a route under a snapshot.
func (c *Client) onSnapshot(ctx context.Context, method, fullName, route string, body, result any) error {
	path, err := snapshotPath(fullName)
	if err != nil {
		return err
	}
	return c.call(ctx, method, path+route, body, result)
}

// CreateSnapshot durably names a state of a volume. It copies no data.
func (c *Client) CreateSnapshot(ctx context.Context, volume string, spec SnapshotSpec) (snapshot Snapshot, err error) {
	asked := time.Now()
	err = c.call(ctx, http.MethodPost, volumePath(volume)+"/snapshots", spec, &snapshot)
	if refusal, ok := errors.AsType[*Error](err); ok && spec.At == nil && spec.AgeMilliseconds != nil &&
		strings.Contains(refusal.Message, `unknown field "age_milliseconds"`) {
		// An older server takes only a time.
		spec.At, spec.AgeMilliseconds = new(time.UnixMilli(asked.UnixMilli()-*spec.AgeMilliseconds).UTC()), nil
		return c.CreateSnapshot(ctx, volume, spec)
	}
	return snapshot, err
}

// Snapshots describes a volume's snapshots, oldest first.
func (c *Client) Snapshots(ctx context.Context, volume string) (snapshots []Snapshot, err error) {
	err = c.call(ctx, http.MethodGet, volumePath(volume)+"/snapshots", nil, &snapshots)
	return snapshots, err
}

// DeleteSnapshot durably removes NAME@SNAP. Its clones stay whole.
func (c *Client) DeleteSnapshot(ctx context.Context, fullName string) error {
	return c.onSnapshot(ctx, http.MethodDelete, fullName, "", nil, nil)
}

// RestoreSnapshot durably gives a volume the content and size of NAME@SNAP.
func (c *Client) RestoreSnapshot(ctx context.Context, fullName string, options RestoreOptions) (volume Volume, err error) {
	err = c.onSnapshot(ctx, http.MethodPost, fullName, "/restore", options, &volume)
	return volume, err
}

// CloneSnapshot durably makes a volume that starts as NAME@SNAP is. It copies no data.
func (c *Client) CloneSnapshot(ctx context.Context, fullName string, spec CloneSpec) (cloned Cloned, err error) {
	err = c.onSnapshot(ctx, http.MethodPost, fullName, "/clone", spec, &cloned)
	return cloned, err
}

// DiffSnapshots returns the ranges of newer that were written or trimmed apart from older.
func (c *Client) DiffSnapshots(ctx context.Context, older, newer string) (Diff, error) {
	all := Diff{Changes: []Change{}}
	for offset := int64(0); ; {
		var page struct {
			Diff
			NextOffsetBytes int64 `json:"next_offset_bytes"`
		}
		query := url.Values{"since": {older}, "offset_bytes": {strconv.FormatInt(offset, 10)}}
		if err := c.onSnapshot(ctx, http.MethodGet, newer, "/diff?"+query.Encode(), nil, &page); err != nil {
			return Diff{}, err
		}
		if all.Changes = append(all.Changes, page.Changes...); page.NextOffsetBytes <= offset {
			return all, nil
		}
		offset = page.NextOffsetBytes
	}
}
