package s3api

import (
	"context"

	"github.com/varve-storage/varve/objstore"
)

// Catalog is the set of buckets. It has a type parameter so that
// *objstore.Catalog can satisfy it while returning *objstore.Bucket.
//
// These rules hold for Catalog and Bucket alike. Methods may be called
// concurrently. A change is atomic, and is durable when its method returns
// nil; no reader sees it before it is durable, and every reader does after.
// Names, keys and sizes have been validated, and access checked, by the
// caller. Neither side modifies a slice that it has given to, or been given
// by, the other: a change function replaces slices instead.
type Catalog[B Bucket] interface {
	// CreateBucket makes a bucket, and sets Created itself. It fails with
	// ErrBucketExists if any server has one of that name.
	CreateBucket(ctx context.Context, info objstore.BucketInfo) error

	// Bucket finds a bucket, or fails with ErrNoSuchBucket or an
	// *ElsewhereError. It is called for every request, so it is cheap for a
	// bucket that this server owns. The result needs no release.
	Bucket(ctx context.Context, name string) (B, error)

	// Buckets lists the buckets of all users and servers, ordered by name.
	// Only the fields that cannot change need be set.
	Buckets(ctx context.Context) ([]objstore.BucketInfo, error)
}

// Bucket is one bucket that this server owns. Once it has been deleted, its
// methods fail with ErrNoSuchBucket, even if the name is in use again; once it
// has been lost to another server, with ErrUnavailable.
type Bucket interface {
	// Info describes the bucket, from memory.
	Info() objstore.BucketInfo

	// Configure calls change on the current description and stores its
	// Versioning, ACL and Tags, as one atomic step. An error from change
	// abandons the step and is returned.
	Configure(ctx context.Context, change func(*objstore.BucketInfo) error) error

	// Remove deletes this bucket, never a later one of its name, with its unfinished
	// uploads. It fails with ErrBucketNotEmpty if any version or delete marker
	// is left. A write that races with it either makes it fail or fails.
	Remove(ctx context.Context) error

	Objects
	Listings
	Uploads
}

// Objects reads and writes the versions in a bucket.
type Objects interface {
	// Put streams body into a new latest version of key. With versioning
	// enabled the version has a new ID; otherwise it is the NullVersion, and
	// replaces any earlier one. The condition sees the latest version. A Put
	// that fails changes nothing, and the space it took comes back.
	//
	// A content-addressed bucket, whose versioning is never enabled, hashes the
	// content itself, here and in CompleteUpload, and fails with
	// ErrContentAddress unless the key matches. It keeps one copy of content
	// that is put twice.
	Put(ctx context.Context, key string, body objstore.Body, attributes objstore.Attributes, condition objstore.Condition) (objstore.Entry, error)

	// Stat describes a version. A delete marker is returned like any other.
	// If there is none, Stat fails with ErrNoSuchKey when asked for Latest,
	// and otherwise with ErrNoSuchVersion.
	Stat(ctx context.Context, key string, version objstore.VersionID) (objstore.Object, error)

	// Open is Stat with that same version's content, which the caller closes.
	// The content of a delete marker is nil. ctx covers the reads too.
	Open(ctx context.Context, key string, version objstore.VersionID) (objstore.Object, objstore.Content, error)

	// Amend finds a version as Stat does, calls change on it and stores its
	// Tags and ACL, as one atomic step that rewrites no data and alters nothing
	// else. An error from change abandons the step and is returned; change
	// always refuses a delete marker. It may be called more than once.
	Amend(ctx context.Context, key string, version objstore.VersionID, change func(*objstore.Object) error) error

	// Delete applies up to 1000 deletions in order, with one sync, and returns
	// an outcome for each. A deletion that names a version removes it for
	// good, and the next newest becomes the latest. One that says Latest
	// removes the object if the bucket is Unversioned, adds a delete marker
	// with a new ID if versioning is enabled, and replaces any NullVersion by
	// a latest marker with that ID if it is suspended; markers are made even
	// for an absent key. Removing what does not exist succeeds. A full store
	// may refuse a call that makes markers.
	Delete(ctx context.Context, deletions []objstore.Deletion) ([]objstore.Deleted, error)
}

// Listings pages through a bucket in key order.
type Listings interface {
	// List gives each key's latest version, and ignores AfterID. A key whose
	// latest version is a delete marker does not count, even for a common prefix.
	List(ctx context.Context, query objstore.Query) (objstore.Page[objstore.Entry], error)

	// ListVersions gives all versions and delete markers, each key's newest first.
	ListVersions(ctx context.Context, query objstore.Query) (objstore.Page[objstore.Entry], error)

	// ListUploads gives the unfinished uploads, each key's oldest first. Their
	// Metadata may be left empty.
	ListUploads(ctx context.Context, query objstore.Query) (objstore.Page[objstore.Upload], error)
}

// Uploads builds objects from parts. Uploads and their parts survive a
// restart. A method given an upload that is unknown, completed, aborted,
// expired or for another key fails with ErrNoSuchUpload.
type Uploads interface {
	// CreateUpload starts an upload, and sets ID and Initiated itself. A
	// content-addressed bucket may refuse at once a key that cannot be a hash.
	CreateUpload(ctx context.Context, upload objstore.Upload) (objstore.UploadID, error)

	// Upload describes an upload. Its Metadata may be left empty.
	Upload(ctx context.Context, key string, id objstore.UploadID) (objstore.Upload, error)

	// PutPart streams body into a part, replacing any of the same number.
	// Parts come in any order and in parallel. A failure is as clean as Put's.
	PutPart(ctx context.Context, key string, id objstore.UploadID, number int, body objstore.Body) (objstore.Part, error)

	// Parts gives all the parts of an upload, ascending.
	Parts(ctx context.Context, key string, id objstore.UploadID) ([]objstore.Part, error)

	// CompleteUpload makes the chosen parts a new version as Put would, with
	// the upload's Attributes and without copying data, and drops the upload
	// with its other parts. It fails with ErrInvalidPart unless each chosen
	// part still has the given Size, ETag and Checksum. After any failure the
	// upload is as it was.
	CompleteUpload(ctx context.Context, key string, id objstore.UploadID, completion objstore.Completion) (objstore.Entry, error)

	// AbortUpload drops an upload and its parts.
	AbortUpload(ctx context.Context, key string, id objstore.UploadID) error
}

// User is someone who can sign requests.
type User struct {
	Name          string // never empty; also the user's canonical ID in ACLs
	AccessKey     string
	SecretKey     string
	Administrator bool // may do anything to any bucket, and lists them all
}

// Users finds users. Both methods report false, and no error, for one that
// does not exist. Every server that shares a store knows the same users.
type Users interface {
	// ByAccessKey is called for every signed request, so it is cheap.
	ByAccessKey(ctx context.Context, accessKey string) (User, bool, error)

	// ByName checks the grantees of an ACL. It may leave the keys empty.
	ByName(ctx context.Context, name string) (User, bool, error)
}
