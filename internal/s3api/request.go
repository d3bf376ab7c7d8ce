package s3api

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/objstore"
)

// Headers that more than one file knows, in net/http's canonical form.
const (
	headerRequestID        = "X-Amz-Request-Id"
	headerContentSHA256    = "X-Amz-Content-Sha256"
	headerDecodedLength    = "X-Amz-Decoded-Content-Length"
	headerTrailer          = "X-Amz-Trailer"
	headerDate             = "X-Amz-Date"
	headerExpectedOwner    = "X-Amz-Expected-Bucket-Owner"
	headerCopySource       = "X-Amz-Copy-Source"
	headerVersionID        = "X-Amz-Version-Id"
	headerDeleteMarker     = "X-Amz-Delete-Marker"
	headerStorageClass     = "X-Amz-Storage-Class"
	headerChecksumMode     = "X-Amz-Checksum-Mode"
	headerChecksumType     = "X-Amz-Checksum-Type"
	headerAlgorithm        = "X-Amz-Checksum-Algorithm"
	headerSDKAlgorithm     = "X-Amz-Sdk-Checksum-Algorithm"
	headerReplicas         = "X-Varve-Replicas"
	headerContentAddressed = "X-Varve-Content-Addressed"
	headerForwarded        = "X-Varve-Forwarded"
	// headerCopyTags, in a GET, asks for the object's tags in the same header
	// of the reply, so that they belong to the version that is being read.
	headerCopyTags = "X-Varve-Tags"

	amazonPrefix   = "X-Amz-"
	varvePrefix    = "X-Varve-"
	metadataPrefix = "X-Amz-Meta-"
)

// request is one call of the API, filled in as it is understood.
type request struct {
	*server
	ctx  context.Context
	id   string
	in   *http.Request // never modified, so that it can be forwarded
	body requestBody
	out  replyWriter
	// failure is the status of an error, which may have come too late to be sent.
	failure int

	bucketName, key string
	query           url.Values
	garbled         map[string]bool // the parameters that have a bad escape
	hoisted         http.Header     // the parameters that stand for headers
	headers         http.Header     // in's, with those that came in the query

	user      users.Identity // zero if the request is anonymous
	signature *signatureV4   // nil unless it is signed with version 4
	presigned bool           // the signature is in the query

	bucket Bucket
	held   []Bucket // all that findBucket has returned, to be released
	info   objstore.BucketInfo
}

// header joins repeated headers as a signature does, so that what is acted on
// is what was signed. name is in canonical form.
func (r *request) header(name string) string {
	return strings.Join(r.headers[name], ",")
}

func (r *request) hasHeader(name string) bool {
	return len(r.headers[name]) > 0
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}

// parseCount reads a number that has only decimal digits.
func parseCount(text string) (int64, bool) {
	n, err := strconv.ParseUint(text, 10, 63)
	return int64(n), err == nil
}

// boundedCount reads an optional number, and lowers it to most.
func boundedCount(name, text string, absent, most int) (int, error) {
	if text == "" {
		return absent, nil
	}
	n, ok := parseCount(text)
	if !ok {
		return 0, invalidArgument(name, text, "%s must be a whole number that is not negative.", name)
	}
	return int(min(n, int64(most))), nil
}
