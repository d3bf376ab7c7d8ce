package s3api

import (
	"cmp"
	"net/http"
	"slices"
)

// level says what a request addresses: the service, a bucket or an object.
type level uint8

const (
	onService level = iota
	onBucket
	onObject
)

// resourceTypes are the names that errors give the levels.
var resourceTypes = [...]string{onService: "SERVICE", onBucket: "BUCKET", onObject: "OBJECT"}

// operation says how a request is recognized, and what it may carry.
type operation struct {
	level    level
	method   string
	selector string // the parameter that names the operation, if any
	copies   bool   // it has x-amz-copy-source
	params   []string
	needs    permission // on the bucket; an object's own ACL is for serve to check
	serve    func(*request) error

	conditions    []string // the conditional headers that a write honours
	createsBucket bool
}

var (
	versionParams   = []string{"versionId"}
	partParams      = []string{"partNumber"}
	readParams      = slices.Concat(versionParams, partParams, overrideParams())
	writeConditions = []string{"If-Match", "If-None-Match"}
)

func listParams(more ...string) []string {
	return append(more, "prefix", "delimiter", "encoding-type")
}

// operations is searched in order, so one with a selector precedes one without.
var operations = slices.Concat([]operation{
	{level: onObject, method: "PUT", selector: "uploadId", params: partParams, needs: permWrite, serve: (*request).uploadPart},
	{level: onObject, method: "PUT", selector: "uploadId", copies: true, params: partParams, needs: permWrite, serve: (*request).uploadPartCopy},
	{level: onObject, method: "PUT", selector: "acl", params: versionParams, serve: (*request).putObjectACL},
	{level: onObject, method: "PUT", selector: "tagging", params: versionParams, needs: permWrite, serve: (*request).putObjectTagging},
	{level: onObject, method: "PUT", conditions: writeConditions, needs: permWrite, serve: (*request).putObject},
	{level: onObject, method: "PUT", copies: true, conditions: writeConditions, needs: permWrite, serve: (*request).copyObject},
	{level: onObject, method: "GET", selector: "uploadId", params: []string{"max-parts", "part-number-marker"}, needs: permWrite, serve: (*request).listParts},
	{level: onObject, method: "GET", selector: "acl", params: versionParams, serve: (*request).getObjectACL},
	{level: onObject, method: "GET", selector: "tagging", params: versionParams, serve: (*request).getObjectTagging},
	{level: onObject, method: "GET", selector: "attributes", params: versionParams, serve: (*request).getObjectAttributes},
	{level: onObject, method: "GET", selector: "retention", params: versionParams, serve: (*request).getObjectLock},
	{level: onObject, method: "GET", selector: "legal-hold", params: versionParams, serve: (*request).getObjectLock},
	{level: onObject, method: "GET", params: readParams, serve: (*request).getObject},
	{level: onObject, method: "HEAD", params: readParams, serve: (*request).getObject},
	{level: onObject, method: "POST", selector: "uploads", needs: permWrite, serve: (*request).createUpload},
	{level: onObject, method: "POST", selector: "uploadId", conditions: writeConditions, needs: permWrite, serve: (*request).completeUpload},
	{level: onObject, method: "DELETE", selector: "uploadId", needs: permWrite, serve: (*request).abortUpload},
	{level: onObject, method: "DELETE", selector: "tagging", params: versionParams, needs: permWrite, serve: (*request).deleteObjectTagging},
	{level: onObject, method: "DELETE", params: versionParams, conditions: []string{"If-Match", headerIfMatchSize, headerIfMatchTime}, needs: permWrite, serve: (*request).deleteObject},
}, settingOperations(), []operation{
	{level: onBucket, method: "PUT", selector: "acl", needs: permWriteACL, serve: (*request).putBucketACL},
	{level: onBucket, method: "PUT", selector: "tagging", needs: permOwner, serve: (*request).putBucketTagging},
	{level: onBucket, method: "PUT", selector: "versioning", needs: permOwner, serve: (*request).putVersioning},
	{level: onBucket, method: "PUT", createsBucket: true, serve: (*request).createBucket},
	{level: onBucket, method: "GET", selector: "acl", needs: permReadACL, serve: (*request).getBucketACL},
	{level: onBucket, method: "GET", selector: "tagging", needs: permOwner, serve: (*request).getBucketTagging},
	{level: onBucket, method: "GET", selector: "versioning", needs: permOwner, serve: (*request).getVersioning},
	{level: onBucket, method: "GET", selector: "location", serve: (*request).getLocation},
	{level: onBucket, method: "GET", selector: "versions", params: listParams("max-keys", "key-marker", "version-id-marker"), needs: permRead, serve: (*request).listVersions},
	{level: onBucket, method: "GET", selector: "uploads", params: listParams("max-uploads", "key-marker", "upload-id-marker"), needs: permRead, serve: (*request).listUploads},
	{level: onBucket, method: "GET", selector: "list-type", params: listParams("max-keys", "continuation-token", "start-after", "fetch-owner"), needs: permRead, serve: (*request).listObjectsV2},
	{level: onBucket, method: "GET", params: listParams("max-keys", "marker"), needs: permRead, serve: (*request).listObjects},
	{level: onBucket, method: "HEAD", needs: permRead, serve: (*request).headBucket},
	{level: onBucket, method: "POST", selector: "delete", needs: permWrite, serve: (*request).deleteObjects},
	{level: onBucket, method: "DELETE", selector: "tagging", needs: permOwner, serve: (*request).deleteBucketTagging},
	{level: onBucket, method: "DELETE", needs: permOwner, serve: (*request).deleteBucket},

	{level: onService, method: "GET", params: []string{"max-buckets", "continuation-token", "prefix", "bucket-region"}, serve: (*request).listBuckets},
})

func (r *request) level() level {
	switch {
	case r.bucketName == "":
		return onService
	case r.key == "":
		return onBucket
	}
	return onObject
}

// route finds the operation that the request asks for, and makes sure that it asks for
// nothing that the operation would leave undone.
func (r *request) route() (*operation, error) {
	level, copies := r.level(), r.in.Method == http.MethodPut && r.hasHeader(headerCopySource)
	for i := range operations {
		op := &operations[i]
		if op.level == level && op.method == r.in.Method && op.copies == copies && (op.selector == "" || r.query.Has(op.selector)) {
			return op, cmp.Or(r.checkParameters(op), r.checkHeaders(op))
		}
	}
	switch r.in.Method {
	case http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodDelete:
		return nil, errNotImplemented
	}
	return nil, errMethodNotAllowed
}

func (op *operation) reads() bool { return isRead(op.method) }

func isRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead
}
