package s3api

import (
	"errors"
	"net/http"

	"github.com/varve-storage/varve/objstore"
)

// permission is one of S3's, by its name in an ACL. An operation with the empty one needs none.
type permission string

const (
	permRead     permission = "READ"
	permWrite    permission = "WRITE"
	permReadACL  permission = "READ_ACP"
	permWriteACL permission = "WRITE_ACP"
	permFull     permission = "FULL_CONTROL"
	permOwner    permission = "OWNER" // no ACL can grant this
)

// Groups, as they are stored and as the ends of their URIs.
const (
	groupEveryone = "AllUsers"
	groupSignedIn = "AuthenticatedUsers"
)

func (r *request) isAnonymous() bool { return r.user.ID == "" }

func (r *request) actsFor(owner string) bool {
	return r.user.Administrator || !r.isAnonymous() && r.user.ID == owner
}

func (r *request) isGranted(acl []objstore.Grant, wanted permission) bool {
	for _, grant := range acl {
		if p := permission(grant.Permission); p != wanted && p != permFull {
			continue
		}
		switch {
		case grant.Group && grant.Grantee == groupEveryone:
			return true
		case r.isAnonymous():
		case grant.Group && grant.Grantee == groupSignedIn, !grant.Group && grant.Grantee == r.user.ID:
			return true
		}
	}
	return false
}

func (r *request) mayUseBucket(bucket objstore.BucketInfo, wanted permission) bool {
	return wanted == "" || r.actsFor(bucket.Owner) || wanted != permOwner && r.isGranted(bucket.ACL, wanted)
}

func (r *request) mayUseObject(bucket objstore.BucketInfo, object *objstore.Object, wanted permission) bool {
	return wanted == "" || r.actsFor(bucket.Owner) || r.actsFor(object.Owner) || r.isGranted(object.ACL, wanted)
}

// stillWrites checks again that the user may write. A slow body can take hours, and the grant may
// have been taken away meanwhile.
func (r *request) stillWrites() error {
	if !r.mayUseBucket(r.bucket.Info(), permWrite) {
		return errAccessDenied
	}
	return nil
}

// whileWriter adds stillWrites to a condition, which the store checks as it commits.
func (r *request) whileWriter(also objstore.Condition) objstore.Condition {
	if r.actsFor(r.info.Owner) {
		return also
	}
	return func(current *objstore.ObjectInfo) error {
		if err := r.stillWrites(); err != nil || also == nil {
			return err
		}
		return also(current)
	}
}

func isExpectedOwner(bucket objstore.BucketInfo, expected string) bool {
	return expected == "" || parseUserID(expected) == bucket.Owner
}

// admit checks the outcome of looking for a version: object, or else err. It
// says why there is nothing to read only to those who could list the bucket,
// and then puts the details of a delete marker into h.
func (r *request) admit(h http.Header, bucket objstore.BucketInfo, asked objstore.VersionID, object *objstore.Object, err error, wanted permission) error {
	absent := errors.Is(err, objstore.ErrNoSuchKey) || errors.Is(err, objstore.ErrNoSuchVersion)
	switch {
	case err != nil && !absent:
		return err
	case !absent && !object.DeleteMarker:
		if !r.mayUseObject(bucket, object, wanted) {
			return errAccessDenied
		}
		return nil
	case !r.mayUseBucket(bucket, permRead):
		return errAccessDenied
	case absent:
		return err
	}
	h.Set(headerDeleteMarker, "true")
	h.Set(headerVersionID, formatVersion(object.Version))
	if asked == objstore.Latest {
		return errNoSuchKey
	}
	h.Set("Last-Modified", httpTime(object.Modified))
	return errMethodNotAllowed.because("That version is a delete marker.").with("ResourceType", "DeleteMarker")
}

// statObject describes the version that the request names.
func (r *request) statObject(wanted permission) (*objstore.Object, error) {
	version, err := r.askedVersion()
	if err != nil {
		return nil, err
	}
	object, err := r.bucket.Stat(r.ctx, r.key, version)
	if err := r.admit(r.out.Header(), r.info, version, &object, err, wanted); err != nil {
		return nil, err
	}
	r.setVersionHeader(r.out.Header(), object.Version)
	return &object, nil
}

// amendObject changes the version that the request names. Access is checked in
// the same step, so it cannot be that of an object that has been replaced.
func (r *request) amendObject(wanted permission, change func(*objstore.Object) error) error {
	version, err := r.askedVersion()
	if err != nil {
		return err
	}
	var amended objstore.VersionID
	err = r.bucket.Amend(r.ctx, r.key, version, func(object *objstore.Object) error {
		if err := r.admit(http.Header{}, r.info, version, object, nil, wanted); err != nil {
			return err
		}
		amended = object.Version
		return change(object)
	})
	if err != nil {
		return r.admit(nil, r.info, version, nil, err, wanted)
	}
	r.setVersionHeader(r.out.Header(), amended)
	return nil
}
