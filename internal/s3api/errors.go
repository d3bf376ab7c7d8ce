package s3api

import (
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/varve-storage/varve/internal/quota"
	"github.com/varve-storage/varve/objstore"
)

// apiError is a refusal with one of S3's codes. Its methods return changed copies.
type apiError struct {
	status        int
	code, message string
	details       []detail
}

// detail is one of the elements that Amazon adds to an error of some code, such as the
// Condition of PreconditionFailed. Clients choose their exceptions by them.
type detail struct {
	XMLName xml.Name
	Value   string `xml:",chardata"`
}

func newError(status int, code, message string) *apiError {
	return &apiError{status: status, code: code, message: message}
}

func (e *apiError) Error() string { return e.code + ": " + e.message }

// Is matches any refusal with the same code.
func (e *apiError) Is(target error) bool {
	other, ok := target.(*apiError)
	return ok && other.code == e.code
}

// because gives the same refusal with a more exact message.
func (e *apiError) because(format string, args ...any) *apiError {
	return &apiError{e.status, e.code, fmt.Sprintf(format, args...), e.details}
}

// with adds a detail, unless the refusal has one of that name.
func (e *apiError) with(name string, value any) *apiError {
	if slices.ContainsFunc(e.details, func(d detail) bool { return d.XMLName.Local == name }) {
		return e
	}
	return &apiError{e.status, e.code, e.message, append(slices.Clip(e.details), detail{xml.Name{Local: name}, fmt.Sprint(value)})}
}

// about adds the details that say which bucket, key or version was meant.
func (e *apiError) about(bucket, key, version string) *apiError {
	switch e.code {
	case errNoSuchBucket.code, errBucketAlreadyExists.code, errBucketAlreadyOwned.code, errBucketNotEmpty.code,
		errInvalidBucketName.code, errNoSuchTagSet.code:
		return e.with("BucketName", bucket)
	case errNoSuchKey.code:
		return e.with("Key", key)
	case errNoSuchVersion.code:
		return e.with("Key", key).with("VersionId", version)
	}
	return e
}

// invalidArgument refuses the value of a header, a parameter or an element.
func invalidArgument(name, value, format string, args ...any) *apiError {
	return newError(400, "InvalidArgument", fmt.Sprintf(format, args...)).with("ArgumentName", name).with("ArgumentValue", value)
}

// invalidHeader is invalidArgument for a header of the request.
func (r *request) invalidHeader(name, format string, args ...any) *apiError {
	return invalidArgument(strings.ToLower(name), r.header(name), format, args...)
}

// invalidParameter is invalidArgument for a parameter of the request.
func (r *request) invalidParameter(name, format string, args ...any) *apiError {
	return invalidArgument(name, r.query.Get(name), format, args...)
}

var (
	errAccessDenied          = newError(403, "AccessDenied", "Access Denied")
	errAuthorizationHeader   = newError(400, "AuthorizationHeaderMalformed", "The Authorization header cannot be read.")
	errAuthorizationQuery    = newError(400, "AuthorizationQueryParametersError", "The signature's parameters cannot be read.")
	errBadDigest             = newError(400, "BadDigest", "The content does not have the checksum that was sent.")
	errBucketAlreadyExists   = newError(409, "BucketAlreadyExists", "Another user has a bucket of this name: choose another.")
	errBucketAlreadyOwned    = newError(409, "BucketAlreadyOwnedByYou", "You already have this bucket; it was left as it is.")
	errBucketNotEmpty        = newError(409, "BucketNotEmpty", "Delete the bucket's objects, versions and delete markers first.")
	errContentSHA256Mismatch = newError(400, "XAmzContentSHA256Mismatch", "The content does not match x-amz-content-sha256.")
	errEntityTooLarge        = newError(400, "EntityTooLarge", "One request can carry or copy 5 GiB: use a multipart upload.").with("MaxSizeAllowed", int64(maxPayloadBytes))
	errEntityTooSmall        = newError(400, "EntityTooSmall", "Every part but the last must have at least 5 MiB.").with("MinSizeAllowed", minPartBytes)
	errIllegalVersioning     = newError(400, "IllegalVersioningConfigurationException", "Status must be Enabled or Suspended.")
	errIncompleteBody        = newError(400, "IncompleteBody", "The body does not have the length that was declared.")
	errInternal              = newError(500, "InternalError", "The server failed; its log has the cause under this request's ID.")
	errInvalidAccessKey      = newError(403, "InvalidAccessKeyId", "No user has this access key.")
	errInvalidBucketName     = newError(400, "InvalidBucketName", "A bucket's name has 3 to 63 lower-case letters, digits, dots and hyphens, in the form of a host name.")
	errInvalidBucketState    = newError(409, "InvalidBucketState", "A content-addressed bucket cannot keep versions.")
	errInvalidDigest         = newError(400, "InvalidDigest", "Content-MD5 must be 16 bytes in base64.")
	errInvalidPart           = newError(400, "InvalidPart", "A listed part was not uploaded, or has another ETag or checksum.")
	errInvalidPartNumber     = newError(416, "InvalidPartNumber", "The object has fewer parts than that.")
	errInvalidPartOrder      = newError(400, "InvalidPartOrder", "List the parts by ascending number, each once.")
	errInvalidRange          = newError(416, "InvalidRange", "The range is outside the object.")
	errInvalidRequest        = newError(400, "InvalidRequest", "The request is not valid.")
	errInvalidStorageClass   = newError(400, "InvalidStorageClass", "The storage classes are STANDARD and REDUCED_REDUNDANCY.")
	errInvalidTag            = newError(400, "InvalidTag", "A tag is not valid.")
	errInvalidURI            = newError(400, "InvalidURI", "The URL cannot be read.")
	errKeyTooLong            = newError(400, "KeyTooLongError", "A key can have 1024 bytes.").with("MaxSizeAllowed", maxKeyBytes)
	errMalformedACL          = newError(400, "MalformedACLError", "The access control list cannot be read.")
	errMalformedTrailer      = newError(400, "MalformedTrailerError", "The trailer is not the one that x-amz-trailer announced.")
	errMalformedXML          = newError(400, "MalformedXML", "The body is not the XML document that this operation takes.")
	errMessageTooLong        = newError(400, "MaxMessageLengthExceeded", "The body is too large for this operation.")
	errMetadataTooLarge      = newError(400, "MetadataTooLarge", "An object can have 2 KiB of user metadata and 8 KiB of stored headers.")
	errMethodNotAllowed      = newError(405, "MethodNotAllowed", "This resource does not take that method.")
	errMissingContentLength  = newError(411, "MissingContentLength", "Send Content-Length, or x-amz-decoded-content-length with aws-chunked.")
	errNoSpace               = newError(507, "InsufficientStorage", "The store is full: delete something, or give it more space.")
	errNoSuchBucket          = newError(404, "NoSuchBucket", "There is no such bucket.")
	errNoSuchConfiguration   = newError(404, "NoSuchConfiguration", "The bucket has no such setting.")
	errNoSuchKey             = newError(404, "NoSuchKey", "There is no such key.")
	errNoSuchTagSet          = newError(404, "NoSuchTagSet", "The bucket has no tags.")
	errNoSuchUpload          = newError(404, "NoSuchUpload", "There is no such upload; it may have been completed, aborted or left to expire.")
	errNoSuchVersion         = newError(404, "NoSuchVersion", "There is no such version.")
	errNotImplemented        = newError(501, "NotImplemented", "Varve does not implement this operation.")
	errNotModified           = newError(304, "NotModified", "The object has not changed.")
	errQuotaExceeded         = newError(403, "QuotaExceeded", "The bucket's owner has no room left for this: delete something, or ask for a larger quota.")
	errRequestTimeout        = newError(400, "RequestTimeout", "The body stopped arriving.")
	errSignatureMismatch     = newError(403, "SignatureDoesNotMatch", "The signature is wrong.")
	errSlowDown              = newError(503, "SlowDown", "Too many requests are in progress: try again.")
	errTimeSkewed            = newError(403, "RequestTimeTooSkewed", "The request's time is over 15 minutes from the server's: check both clocks.")
	errUnavailable           = newError(503, "ServiceUnavailable", "The bucket is unavailable for the moment: try again.")
	errUnresolvableEmail     = newError(400, "UnresolvableGrantByEmailAddress", "Users have no email addresses: give the user's name as the ID.")
)

var storeErrors = []struct {
	cause error
	reply *apiError
}{
	{objstore.ErrNoSuchBucket, errNoSuchBucket},
	{objstore.ErrBucketNotEmpty, errBucketNotEmpty},
	{objstore.ErrNoSuchKey, errNoSuchKey},
	{objstore.ErrNoSuchVersion, errNoSuchVersion},
	{objstore.ErrNoSuchUpload, errNoSuchUpload},
	{objstore.ErrInvalidPart, errInvalidPart},
	{objstore.ErrContentAddress, errBadDigest.because("In a content-addressed bucket the key must be the lower-case hex SHA-256 of the content.")},
	{quota.ErrExceeded, errQuotaExceeded},
	{objstore.ErrNoSpace, errNoSpace},
	{objstore.ErrUnavailable, errUnavailable},
}

// explain gives what the client is told of err. Anything unforeseen may name
// the store's files, so it goes to the log instead.
func (r *request) explain(err error) *apiError {
	if refusal, ok := errors.AsType[*apiError](err); ok {
		return refusal
	}
	for _, known := range storeErrors {
		if errors.Is(err, known.cause) {
			return known.reply
		}
	}
	if _, moved := errors.AsType[*objstore.ElsewhereError](err); moved {
		return errUnavailable
	}
	if r.ctx.Err() == nil {
		r.Logger.Error("S3 request failed", "id", r.id, "method", r.in.Method, "bucket", r.bucketName, "key", r.key, "error", err)
	}
	return errInternal
}

// hostID fills the element in which Amazon names the machine that answered.
const hostID = "varve"

type errorDocument struct {
	XMLName   xml.Name `xml:"Error"`
	Code      string
	Message   string
	Details   []detail `xml:",any"`
	Resource  string
	RequestID string `xml:"RequestId"`
	HostID    string `xml:"HostId"`
}

// describe adds the details that follow from the request itself.
func (r *request) describe(refusal *apiError) errorDocument {
	switch refusal = refusal.about(r.bucketName, r.key, r.query.Get("versionId")); refusal.code {
	case errNoSuchUpload.code, errInvalidPart.code, errInvalidPartOrder.code:
		refusal = refusal.with("UploadId", r.query.Get("uploadId"))
	case errMethodNotAllowed.code:
		refusal = refusal.with("Method", r.in.Method).with("ResourceType", resourceTypes[r.level()])
	case errInvalidURI.code:
		refusal = refusal.with("URI", r.in.URL.EscapedPath())
	}
	return errorDocument{
		Code: refusal.code, Message: refusal.message, Details: refusal.details,
		Resource: r.in.URL.EscapedPath(), RequestID: r.id, HostID: hostID,
	}
}

// noteFailure does not blame the server for a client that has hung up.
func (r *request) noteFailure(refusal *apiError) {
	if r.failure = refusal.status; refusal == errInternal && r.ctx.Err() != nil {
		r.failure = http.StatusBadRequest
	}
}

func (r *request) fail(err error) {
	// A body that breaks also cancels the context, and that may be noticed first.
	if broken, ok := errors.AsType[*apiError](r.body.err); ok {
		err = broken
	}
	refusal := r.explain(err)
	r.noteFailure(refusal)
	switch {
	case r.out.started:
		// Only a broken connection can still say that the reply is not whole.
		panic(http.ErrAbortHandler)
	case r.in.Method == http.MethodHead || refusal.status == http.StatusNotModified:
		r.out.WriteHeader(refusal.status)
	default:
		_ = r.replyWithStatus(refusal.status, r.describe(refusal)) // nobody is left to tell
	}
}
