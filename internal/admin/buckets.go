package admin

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/objstore"
)

var versioningNames = map[objstore.Versioning]client.Versioning{
	objstore.Unversioned: client.VersioningOff, objstore.VersioningEnabled: client.VersioningEnabled,
	objstore.VersioningSuspended: client.VersioningSuspended,
}

func (a *api) describeBucket(s objstore.Status) client.Bucket {
	b := client.Bucket{
		Name: s.Name, Replicas: s.Replicas, ContentAddressed: s.ContentAddressed,
		Owner: s.Owner, Created: s.Created, Versioning: versioningNames[s.Versioning],
		Objects: s.Objects, Uploads: s.Uploads, LiveBytes: s.LiveBytes, StoredBytes: s.StoredBytes,
	}
	if s.Here {
		b.Server = a.Cluster.Self().ID
	}
	if !s.LastCheck.Time.IsZero() {
		b.LastCheck = new(DescribeBucketCheck(s.LastCheck))
	}
	if s.Err != nil {
		b.Error = s.Err.Error()
	}
	return b
}

// buckets lists the caller's buckets, with what their servers say of them just now.
func (a *api) buckets(r *http.Request) ([]client.Bucket, error) {
	buckets, fresh := []client.Bucket{}, map[string]client.Bucket{}
	statuses, err := a.Buckets.List(r.Context())
	if err != nil {
		return buckets, err
	}
	if !passedOn(r) {
		for _, b := range askPeers[client.Bucket](a, r, "/api/v1/buckets") {
			if b.Server != "" {
				fresh[b.Name] = b
			}
		}
	}
	for _, s := range statuses {
		b, ok := fresh[s.Name]
		if !ok || s.Here {
			b = a.describeBucket(s)
		}
		if actsFor(r, b.Owner) {
			buckets = append(buckets, b)
		}
	}
	return buckets, nil
}

func (a *api) listBuckets(w http.ResponseWriter, r *http.Request) error {
	buckets, err := a.buckets(r)
	if err == nil {
		reply(w, http.StatusOK, buckets)
	}
	return err
}

// bucketStatus describes the bucket in a request's path, if it is the caller's.
func (a *api) bucketStatus(r *http.Request) (objstore.Status, error) {
	name := r.PathValue("name")
	status, err := a.Buckets.Status(r.Context(), name)
	if errors.Is(err, objstore.ErrNoSuchBucket) {
		return status, fmt.Errorf("bucket %q: %w: check the name with 'varve bucket list'", name, err)
	} else if err == nil && !actsFor(r, status.Owner) {
		return objstore.Status{}, fmt.Errorf("%w: bucket %q is not yours: ask its owner or the administrator", errForbidden, name)
	}
	return status, err
}

// takeBucket opens the bucket in a request's path on this server. If another server owns it, the
// error makes orForward send the request there.
func (a *api) takeBucket(r *http.Request) (*objstore.Bucket, error) {
	bucket, err := a.Buckets.Bucket(r.Context(), r.PathValue("name"))
	elsewhere, ok := errors.AsType[*objstore.ElsewhereError](err)
	if !ok {
		return bucket, err
	}
	if owner, ok := a.Cluster.Member(func(s cluster.Server) bool { return s.S3 == elsewhere.Address }); ok {
		return nil, &cluster.ElsewhereError{Owner: owner}
	}
	return nil, fmt.Errorf("%w, as its server has just left: try again", objstore.ErrUnavailable)
}

// unlessElsewhere is takeBucket for a caller that needs no handle, and that can deal with a
// bucket that does not open. It fails only if the request is to go to another server.
func (a *api) unlessElsewhere(r *http.Request) error {
	bucket, err := a.takeBucket(r)
	if errors.Is(err, cluster.ErrElsewhere) {
		return err
	} else if err == nil {
		bucket.Release()
	}
	return nil
}

func (a *api) showBucket(w http.ResponseWriter, r *http.Request) error {
	// A bucket that cannot be opened is still described, with the reason.
	if err := a.unlessElsewhere(r); err != nil {
		return err
	}
	status, err := a.bucketStatus(r)
	if err == nil {
		reply(w, http.StatusOK, a.describeBucket(status))
	}
	return err
}

func (a *api) compactBucket(w http.ResponseWriter, r *http.Request) error {
	if err := a.ownBucket(r); err != nil {
		return err
	}
	stream(a, w, func(progress func(done, total int64)) (client.Bucket, error) {
		if err := a.Buckets.Compact(r.Context(), r.PathValue("name"), progress); err != nil {
			return client.Bucket{}, err
		}
		status, err := a.bucketStatus(r)
		return a.describeBucket(status), err
	})
	return nil
}
