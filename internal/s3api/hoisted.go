package s3api

import (
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// isHoistable reports whether a parameter stands for a header. SDKs move, or hoist,
// headers into the query of a presigned URL, so that its user need not send them.
func isHoistable(name string) bool {
	if isSignatureParameter(name) {
		return false
	}
	name = http.CanonicalHeaderKey(name)
	return isExtension(name) || name == "Content-Md5" || name == "Range" ||
		slices.Contains(readConditions, name) || name != "Expires" && slices.Contains(contentHeaders, name)
}

// isExtension reports whether a header is Amazon's or Varve's own.
func isExtension(name string) bool {
	return hasPrefixFold(name, amazonPrefix) || hasPrefixFold(name, varvePrefix)
}

// findHoisted collects the headers in the query. It leaves checking them to
// adoptHoisted, as that depends on the signature.
func (r *request) findHoisted() error {
	for name, values := range r.query {
		if !isHoistable(name) {
			continue
		} else if r.garbled[name] && isExtension(name) {
			return errInvalidURI
		}
		if r.hoisted == nil {
			r.hoisted = http.Header{}
		}
		name = http.CanonicalHeaderKey(name)
		r.hoisted[name] = append(r.hoisted[name], values...)
	}
	return nil
}

// adoptHoisted makes the headers in the query count as headers of the request.
func (r *request) adoptHoisted() error {
	if len(r.hoisted) == 0 {
		return nil
	}
	r.headers = maps.Clone(r.headers)
	for name, values := range r.hoisted {
		value := values[0]
		if !r.adopts(name, values) {
			continue
		}
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return invalidArgument(strings.ToLower(name), value, "A parameter that stands for a header is not valid as one.")
		}
		// A signed content header overrules one that a browser or curl has made up.
		if r.hasHeader(name) && !slices.Contains(contentHeaders, name) {
			values = append(slices.Clip(values), r.header(name))
		}
		if slices.ContainsFunc(values, func(other string) bool { return other != value }) {
			return invalidArgument(strings.ToLower(name), value, "%s is given twice, with different values.", strings.ToLower(name))
		}
		r.headers[name] = []string{value}
	}
	return nil
}

// adopts decides whether one header in the query counts.
func (r *request) adopts(name string, values []string) bool {
	stored, reads := slices.Contains(contentHeaders, name), isRead(r.in.Method)
	switch {
	case isExtension(name):
		// A second value must not hide the one that was signed.
		return len(values) > 1 || !r.isChecksumDefault(name, values[0])
	case !r.presigned:
		// In an ordinary link these may be anybody's parameters, but a write must not
		// go ahead without a condition or a digest that it was given.
		return !reads && !stored
	case r.signature != nil: // version 4 signs the whole query
		return true
	case r.header(name) != "":
		return false
	case stored && name != "Content-Type":
		// Version 2 does not sign these, so anyone who passed the URL on could have
		// added them. Like Amazon, Varve stores them only from real headers.
		if !reads {
			r.out.Header().Add("Warning", fmt.Sprintf(`299 - "%s was not stored: send it as a header, or sign with version 4"`, name))
		}
		return false
	}
	return true
}

// isChecksumDefault recognizes what an SDK adds when it presigns an upload whose body
// it lacks: an algorithm, which is CRC32 unless the caller chose one, and that
// algorithm's checksum of no bytes.
func (r *request) isChecksumDefault(name, value string) bool {
	a := algorithmNamed(r.hoisted.Get(headerSDKAlgorithm))
	switch {
	case a == nil:
		return false
	case name == headerSDKAlgorithm:
		return a.name == "CRC32"
	}
	return name == a.header && value == base64.StdEncoding.EncodeToString(a.newHash().Sum(nil))
}
