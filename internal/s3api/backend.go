package s3api

import (
	"context"

	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/objstore"
)

// Catalog is the set of buckets, as *objstore.Catalog documents it. It has a type parameter
// so that *objstore.Catalog can satisfy it while returning *objstore.Bucket.
type Catalog[B Bucket] interface {
	CreateBucket(ctx context.Context, info objstore.BucketInfo) error
	Bucket(ctx context.Context, name string) (B, error)
	List(ctx context.Context) ([]objstore.Status, error)
}

// Bucket is one bucket that this server owns, as *objstore.Bucket documents it.
type Bucket interface {
	Release()
	Info() objstore.BucketInfo
	Configure(ctx context.Context, change func(*objstore.BucketInfo) error) error
	Remove(ctx context.Context) error

	Put(ctx context.Context, key string, body objstore.Body, attributes objstore.Attributes, condition objstore.Condition) (objstore.ObjectInfo, error)
	Stat(ctx context.Context, key string, version objstore.VersionID) (objstore.Object, error)
	Open(ctx context.Context, key string, version objstore.VersionID) (objstore.Object, objstore.Content, error)
	Amend(ctx context.Context, key string, version objstore.VersionID, change func(*objstore.Object) error) error
	Delete(ctx context.Context, deletions []objstore.Deletion) ([]objstore.Deleted, error)

	List(ctx context.Context, query objstore.Query) (objstore.Page[objstore.ObjectInfo], error)
	ListVersions(ctx context.Context, query objstore.Query) (objstore.Page[objstore.ObjectInfo], error)
	ListUploads(ctx context.Context, query objstore.Query) (objstore.Page[objstore.Upload], error)

	CreateUpload(ctx context.Context, upload objstore.Upload) (objstore.UploadID, error)
	Upload(ctx context.Context, key string, id objstore.UploadID) (objstore.Upload, error)
	PutPart(ctx context.Context, key string, id objstore.UploadID, number int, body objstore.Body) (objstore.Part, error)
	Parts(ctx context.Context, key string, id objstore.UploadID) ([]objstore.Part, error)
	CompleteUpload(ctx context.Context, key string, id objstore.UploadID, completion objstore.Completion) (objstore.ObjectInfo, error)
	AbortUpload(ctx context.Context, key string, id objstore.UploadID) error
}

// Users finds users. Both methods report false, and no error, for one that
// does not exist. Every server that shares a store knows the same users.
type Users interface {
	// ByAccessKey is called for every signed request, so it is cheap.
	ByAccessKey(ctx context.Context, accessKey string) (users.Identity, bool, error)

	// ByID checks the grantees of an ACL. It may leave the keys empty.
	ByID(ctx context.Context, id string) (users.Identity, bool, error)
}
