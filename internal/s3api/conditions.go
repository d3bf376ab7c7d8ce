package s3api

import (
	"net/http"
	"strings"
	"time"

	"github.com/varve-storage/varve/objstore"
)

const (
	copyConditionPrefix = "X-Amz-Copy-Source-"
	headerIfMatchSize   = "X-Amz-If-Match-Size"
	headerIfMatchTime   = "X-Amz-If-Match-Last-Modified-Time"
)

var readConditions = []string{"If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"}

// listsETag reads a list of entity tags, which may lack their quotes. A weak
// tag counts only where HTTP allows it: in If-None-Match.
func listsETag(list string, etag objstore.ETag, weakCounts bool) bool {
	wanted := bareETag(etag)
	for item := range strings.SplitSeq(list, ",") {
		item = strings.TrimSpace(item)
		if weakCounts {
			item = strings.TrimPrefix(item, "W/")
		}
		if item = strings.Trim(item, `"`); item == "*" || item == wanted {
			return true
		}
	}
	return false
}

// checkReadConditions applies the headers that are named by prefix and one of
// readConditions. As in RFC 9110, an entity tag overrules a date, and a date
// that cannot be read is ignored.
func (r *request) checkReadConditions(prefix string, info *objstore.ObjectInfo) error {
	modified := info.Modified.Truncate(time.Second)
	failed := func(name string) error { return preconditionFailed(strings.ToLower(prefix) + name) }
	unchanged := func(name string) error {
		if prefix == "" {
			return errNotModified
		}
		return failed(name) // a copy has no use for a 304
	}
	if list := r.header(prefix + "If-Match"); list != "" {
		if !listsETag(list, info.ETag, false) {
			return failed("If-Match")
		}
	} else if since, ok := parseHTTPTime(r.header(prefix + "If-Unmodified-Since")); ok && modified.After(since) {
		return failed("If-Unmodified-Since")
	}
	if list := r.header(prefix + "If-None-Match"); list != "" {
		if listsETag(list, info.ETag, true) {
			return unchanged("If-None-Match")
		}
	} else if since, ok := parseHTTPTime(r.header(prefix + "If-Modified-Since")); ok && !modified.After(since) {
		return unchanged("If-Modified-Since")
	}
	return nil
}

// preconditionFailed names the header whose condition does not hold.
func preconditionFailed(header string) *apiError {
	return newError(http.StatusPreconditionFailed, "PreconditionFailed", "A condition of the request does not hold.").with("Condition", header)
}

func parseHTTPTime(text string) (time.Time, bool) {
	if text == "" {
		return time.Time{}, false
	}
	t, err := http.ParseTime(text)
	return t, err == nil
}

// writeCondition is for the store to apply as it commits. A condition that is
// present but empty matches nothing, so it is never taken for no condition.
func (r *request) writeCondition() objstore.Condition {
	mustMatch := r.hasHeader("If-Match")
	if !mustMatch && !r.hasHeader("If-None-Match") {
		return nil
	}
	match, noneMatch := r.header("If-Match"), r.header("If-None-Match")
	return func(current *objstore.ObjectInfo) error {
		exists := current != nil && !current.DeleteMarker
		switch {
		case mustMatch && !exists:
			return errNoSuchKey
		case mustMatch && !listsETag(match, current.ETag, false):
			return preconditionFailed("If-Match")
		case exists && listsETag(noneMatch, current.ETag, true):
			return preconditionFailed("If-None-Match")
		}
		return nil
	}
}

// deleteConditions are nil where they were not given.
type deleteConditions struct {
	ETag             *string
	LastModifiedTime *string
	Size             *string
}

func (r *request) askedDeleteConditions() deleteConditions {
	optional := func(name string) *string {
		if !r.hasHeader(name) {
			return nil
		}
		return new(r.header(name))
	}
	return deleteConditions{optional("If-Match"), optional(headerIfMatchTime), optional(headerIfMatchSize)}
}

// condition lets a delete of nothing succeed, so that a retry does.
func (d deleteConditions) condition() (objstore.Condition, error) {
	if d == (deleteConditions{}) {
		return nil, nil
	}
	var size int64
	var modified time.Time
	var ok bool
	if d.Size != nil {
		if size, ok = parseCount(*d.Size); !ok {
			return nil, invalidArgument(strings.ToLower(headerIfMatchSize), *d.Size, "The size to match is not a number.")
		}
	}
	if d.LastModifiedTime != nil {
		if modified, ok = parseHTTPTime(*d.LastModifiedTime); !ok {
			return nil, invalidArgument(strings.ToLower(headerIfMatchTime), *d.LastModifiedTime, "The time to match is not an HTTP date.")
		}
	}
	return func(current *objstore.ObjectInfo) error {
		switch {
		case current == nil:
		case d.ETag != nil && !listsETag(*d.ETag, current.ETag, false):
			return preconditionFailed("If-Match")
		case d.Size != nil && size != current.Size:
			return preconditionFailed(strings.ToLower(headerIfMatchSize))
		case d.LastModifiedTime != nil && modified.Unix() != current.Modified.Unix():
			return preconditionFailed(strings.ToLower(headerIfMatchTime))
		}
		return nil
	}, nil
}
