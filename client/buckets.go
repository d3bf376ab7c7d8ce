package client

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// BucketSpec is what a new bucket is made from. None of it can be changed later.
type BucketSpec struct {
	Name string `json:"name"`
	// Replicas is how many copies HDFS keeps; 0 leaves it to the cluster.
	Replicas int `json:"replicas"`
	// ContentAddressed admits only keys that are the lower-case hex SHA-256 of their content.
	ContentAddressed bool `json:"content_addressed"`
}

// Versioning says whether a bucket keeps what is replaced or deleted. It is set through S3.
type Versioning string

// The values of Versioning.
const (
	VersioningOff       Versioning = "off"
	VersioningEnabled   Versioning = "enabled"
	VersioningSuspended Versioning = "suspended"
)

// Bucket describes a bucket at one moment.
type Bucket struct {
	// These are as in BucketSpec.
	Name             string `json:"name"`
	Replicas         int    `json:"replicas"`
	ContentAddressed bool   `json:"content_addressed"`
	// Owner is the ID of a user, or "admin".
	Owner      string     `json:"owner"`
	Created    time.Time  `json:"created,omitzero"`
	Versioning Versioning `json:"versioning"`
	// Objects counts every version, and Uploads the unfinished multipart uploads.
	Objects int64 `json:"objects"`
	Uploads int64 `json:"uploads"`
	// LiveBytes is the size of their content, and StoredBytes that of the bucket's files.
	LiveBytes   int64 `json:"live_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
	// Server is the ID of the living one that owns it. While there is none, the counts may be 0
	// and the bytes are those last saved.
	Server string `json:"server"`
	// Error says why the bucket cannot be opened.
	Error string `json:"error,omitempty"`
	// LastCheck is as in Volume.
	LastCheck *Check `json:"last_check,omitempty"`
}

func bucketPath(name string) string { return "/buckets" + segment(name) }

// CreateBucket durably makes a bucket that is private to the caller.
func (c *Client) CreateBucket(ctx context.Context, spec BucketSpec) (Bucket, error) {
	err := c.onBucket(ctx, spec.Name, func(api *s3.Client) error {
		// Either header also makes the server refuse a bucket that the caller has already.
		_, err := api.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: &spec.Name}, s3.WithAPIOptions(
			smithyhttp.SetHeaderValue("X-Varve-Replicas", strconv.Itoa(spec.Replicas)),
			smithyhttp.SetHeaderValue("X-Varve-Content-Addressed", strconv.FormatBool(spec.ContentAddressed))))
		return err
	})
	if err != nil {
		return Bucket{}, err
	}
	return c.Bucket(ctx, spec.Name)
}

// Buckets describes the caller's buckets, or all for the administrator, in order of name.
func (c *Client) Buckets(ctx context.Context) (buckets []Bucket, err error) {
	err = c.call(ctx, http.MethodGet, "/buckets", nil, &buckets)
	return buckets, err
}

// Bucket describes one of them.
func (c *Client) Bucket(ctx context.Context, name string) (bucket Bucket, err error) {
	if err = checkBucketName(name); err == nil {
		err = c.call(ctx, http.MethodGet, bucketPath(name), nil, &bucket)
	}
	return bucket, err
}

// CompactBucket returns once a bucket's files hold next to nothing that is dead.
// Progress may be nil.
func (c *Client) CompactBucket(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) (Bucket, error) {
	if err := checkBucketName(name); err != nil {
		return Bucket{}, err
	}
	return work[Bucket](ctx, c, bucketPath(name)+"/compact", progress)
}

// DeleteBucket durably removes an empty bucket, with its unfinished uploads.
func (c *Client) DeleteBucket(ctx context.Context, name string) error {
	return c.onBucket(ctx, name, func(api *s3.Client) error {
		_, err := api.DeleteBucket(ctx, &s3.DeleteBucketInput{Bucket: &name})
		return err
	})
}

// DiscardBucket durably removes a bucket that is too damaged to open, and refuses any other.
func (c *Client) DiscardBucket(ctx context.Context, name string) error {
	if err := checkBucketName(name); err != nil {
		return err
	}
	return c.call(ctx, http.MethodPost, bucketPath(name)+"/discard", nil, nil)
}
