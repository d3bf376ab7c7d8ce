package s3api

import (
	"encoding/hex"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/varve-storage/varve/objstore"
)

const (
	maxUserMetadataBytes = 2 << 10
	maxStoredHeaderBytes = 8 << 10
	defaultContentType   = "binary/octet-stream"
	classStandard        = "STANDARD"
	classReduced         = "REDUCED_REDUNDANCY"

	// headerRedirect is stored and returned. Only a website would act on it.
	headerRedirect = "X-Amz-Website-Redirect-Location"
)

// contentHeaders are stored with an object, and can be overridden in a GET.
var contentHeaders = []string{"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Expires"}

// overrideParams are the parameters that override contentHeaders, in order.
func overrideParams() []string {
	var params []string
	for _, name := range contentHeaders {
		params = append(params, "response-"+strings.ToLower(name))
	}
	return params
}

// askedAttributes reads what the headers say of a new object.
func (r *request) askedAttributes() (objstore.Attributes, error) {
	attributes := objstore.Attributes{Owner: r.user.ID}
	switch r.header(headerStorageClass) {
	case "", classStandard:
	case classReduced:
		attributes.ReducedRedundancy = true
	default:
		return attributes, errInvalidStorageClass.with("StorageClassRequested", r.header(headerStorageClass))
	}
	acl, err := r.aclFromHeaders()
	if err != nil {
		return attributes, err
	}
	attributes.ACL = acl.of(attributes.Owner)
	if attributes.Headers, err = storedHeaders(r.headers); err != nil {
		return attributes, err
	}
	attributes.Tags, err = parseTags(r.header(headerTagging))
	return attributes, err
}

// storedHeaders picks out the content headers and the user's metadata.
func storedHeaders(headers http.Header) ([]objstore.Pair, error) {
	var stored []objstore.Pair
	var userBytes, allBytes int
	for name, values := range headers {
		userName, isUsers := strings.CutPrefix(name, metadataPrefix)
		if !isUsers && name != headerRedirect && !slices.Contains(contentHeaders, name) {
			continue
		}
		value := strings.Join(values, ",")
		if name == "Content-Encoding" {
			value = withoutChunking(value)
		}
		if isUsers {
			userBytes += len(userName) + len(value)
		} else if value == "" {
			continue
		}
		allBytes += len(name) + len(value)
		stored = append(stored, objstore.Pair{Name: name, Value: value})
	}
	if userBytes > maxUserMetadataBytes {
		return nil, errMetadataTooLarge.with("Size", userBytes).with("MaxSizeAllowed", maxUserMetadataBytes)
	} else if allBytes > maxStoredHeaderBytes {
		return nil, errMetadataTooLarge.with("Size", allBytes).with("MaxSizeAllowed", maxStoredHeaderBytes)
	}
	sortPairs(stored)
	return stored, nil
}

// withRedirect gives a copy's headers, among which a redirect is never the source's.
func withRedirect(source []objstore.Pair, redirect string) []objstore.Pair {
	headers := slices.DeleteFunc(slices.Clone(source), func(p objstore.Pair) bool { return p.Name == headerRedirect })
	if redirect != "" {
		headers = append(headers, objstore.Pair{Name: headerRedirect, Value: redirect})
		sortPairs(headers)
	}
	return headers
}

// withoutChunking drops aws-chunked, which describes the request, not the object.
func withoutChunking(encodings string) string {
	kept := slices.DeleteFunc(strings.Split(encodings, ","), func(encoding string) bool {
		return strings.EqualFold(strings.TrimSpace(encoding), "aws-chunked")
	})
	return strings.TrimSpace(strings.Join(kept, ","))
}

func sortPairs(pairs []objstore.Pair) {
	slices.SortFunc(pairs, func(a, b objstore.Pair) int { return strings.Compare(a.Name, b.Name) })
}

func storageClass(reducedRedundancy bool) string {
	if reducedRedundancy {
		return classReduced
	}
	return classStandard
}

func bareETag(etag objstore.ETag) string {
	text := hex.EncodeToString(etag.MD5[:])
	if etag.Parts > 0 {
		text += "-" + strconv.Itoa(int(etag.Parts))
	}
	return text
}

func quotedETag(etag objstore.ETag) string {
	return `"` + bareETag(etag) + `"`
}

// setETagHeader keeps S3's spelling, which some clients compare by case.
func setETagHeader(h http.Header, etag objstore.ETag) {
	h["ETag"] = []string{quotedETag(etag)}
}

func httpTime(t time.Time) string {
	return t.UTC().Format(http.TimeFormat)
}
