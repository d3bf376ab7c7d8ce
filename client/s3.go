package client

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"time"
	"unicode/utf8"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

const (
	maxKeyBytes = 1024
	// The attempts at one S3 request span the seconds in which a bucket changes servers.
	maxAttempts = 6
	maxBackoff  = 3 * time.Second

	dialTimeout        = 10 * time.Second
	idleTimeout        = 30 * time.Second
	maxIdleConnections = 64
)

// Endpoints says where a server is reached, as seen from the caller.
type Endpoints struct {
	// S3URL takes path-style requests, signed for any region.
	S3URL string `json:"s3_url"`
	// User is the caller's ID, which is "admin" for the administrator.
	User          string `json:"user"`
	Administrator bool   `json:"administrator"`
	// These are as in Status.
	Server  string   `json:"server"`
	Servers []Server `json:"servers"`
}

// Endpoints asks the server for its addresses. Any user may.
func (c *Client) Endpoints(ctx context.Context) (endpoints Endpoints, err error) {
	err = c.call(ctx, http.MethodGet, "/endpoints", nil, &endpoints)
	return endpoints, err
}

// s3Client makes the SDK's client on first use. It is given everything, and the SDK's
// config package is not linked, so no file, variable or metadata service has a say.
func (c *Client) s3Client(ctx context.Context) (*s3.Client, error) {
	if api := c.s3.Load(); api != nil {
		return api, nil
	}
	endpoints, err := c.Endpoints(ctx)
	if err != nil {
		return nil, err
	}
	if endpoints.S3URL == "" { // the SDK would turn to Amazon
		return nil, fmt.Errorf("%s names no S3 address: check that this is the server's HTTP address", c.base)
	}
	c.s3.CompareAndSwap(nil, s3.New(s3.Options{
		BaseEndpoint: &endpoints.S3URL, UsePathStyle: true, Region: "us-east-1", DisableS3ExpressSessionAuth: new(true),
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: c.accessKey, SecretAccessKey: c.secretKey}, nil
		}),
		HTTPClient:                 &c.streams,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
		Retryer: retry.NewStandard(func(o *retry.StandardOptions) {
			o.MaxAttempts, o.MaxBackoff, o.RateLimiter = maxAttempts, maxBackoff, ratelimit.None
		}),
	}))
	return c.s3.Load(), nil
}

func dialWatched(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := tcpwatch.Dial(ctx, network, address, dialTimeout)
	if err != nil {
		return nil, err
	}
	return watchedConn{conn}, nil
}

// watchedConn fails once nothing has moved either way for defaultTimeout, which bounds
// a transfer's stalls and not its length. Only a closed connection refuses a deadline.
type watchedConn struct{ net.Conn }

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(defaultTimeout))
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(defaultTimeout))
	return c.Conn.Write(p)
}

// bucketName leaves the finer rules to the server. It keeps out what the SDK would
// take for a path or an ARN.
var bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

func checkBucketName(name string) error {
	if bucketName.MatchString(name) {
		return nil
	}
	return &Error{Code: CodeInvalid, Message: fmt.Sprintf(
		"invalid bucket name %q: use 3 to 63 lower-case letters, digits, '.' or '-', with a letter or digit at each end", name)}
}

// onBucket makes S3 requests about a bucket, and explains their errors.
func (c *Client) onBucket(ctx context.Context, bucket string, requests func(*s3.Client) error) error {
	return c.onS3(ctx, bucket, fmt.Sprintf("bucket %q", bucket), requests)
}

// onObject is onBucket for one object.
func (c *Client) onObject(ctx context.Context, bucket, key string, requests func(*s3.Client) error) error {
	if key == "" || len(key) > maxKeyBytes || !utf8.ValidString(key) {
		return &Error{Code: CodeInvalid, Message: fmt.Sprintf("invalid key %q: use 1 to %d bytes of UTF-8", key, maxKeyBytes)}
	}
	return c.onS3(ctx, bucket, fmt.Sprintf("object %q", bucket+"/"+key), requests)
}

func (c *Client) onS3(ctx context.Context, bucket, subject string, requests func(*s3.Client) error) error {
	if err := checkBucketName(bucket); err != nil {
		return err
	}
	api, err := c.s3Client(ctx)
	if err != nil {
		return err
	}
	return explain(subject, requests(api))
}
