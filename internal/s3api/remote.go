package s3api

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

// peerHost is under no domain, so the owner takes the bucket from the path even
// if its own address looks like BUCKET.DOMAIN.
const peerHost = "peer.invalid"

// openRemoteSource reads a copy's source from the server that owns it, as the
// same user, so that it is that server which checks access.
func (r *request) openRemoteSource(address string, name sourceName) (*source, error) {
	out, err := r.sourceRequest(address, name)
	if err != nil {
		return nil, err
	}
	response, err := r.askPeer(out)
	if err != nil {
		return nil, err
	}
	s, err := r.sourceFrom(response, name)
	if err != nil {
		return nil, errors.Join(err, response.Body.Close())
	}
	return s, nil
}

func (r *request) sourceRequest(address string, name sourceName) (*http.Request, error) {
	location := url.URL{Scheme: r.peerScheme(), Host: address, Path: "/" + name.bucket + "/" + name.key}
	if name.version != objstore.Latest {
		location.RawQuery = "versionId=" + name.versionText
	}
	out, err := http.NewRequestWithContext(r.ctx, http.MethodGet, location.String(), nil)
	if err != nil {
		return nil, fmt.Errorf("address the owner of bucket %s: %w", name.bucket, err)
	}
	out.Host = peerHost
	out.Header.Set(headerChecksumMode, "ENABLED")
	out.Header.Set(headerCopyTags, "true")
	setHeaderUnlessEmpty(out.Header, headerExpectedOwner, r.header(headerSourceOwner))
	setHeaderUnlessEmpty(out.Header, "Range", r.header(headerCopyRange))
	for _, condition := range readConditions {
		setHeaderUnlessEmpty(out.Header, condition, r.header(copyConditionPrefix+condition))
	}
	if !r.isAnonymous() {
		r.signingKeys.signAs(r.user, out)
	}
	return out, nil
}

func (r *request) sourceFrom(response *http.Response, name sourceName) (*source, error) {
	switch status := response.StatusCode; {
	case status == http.StatusNotModified:
		condition := "If-None-Match"
		if r.header(copyConditionPrefix+condition) == "" {
			condition = "If-Modified-Since"
		}
		return nil, preconditionFailed(strings.ToLower(copyConditionPrefix) + condition)
	case status != http.StatusOK && status != http.StatusPartialContent:
		var refusal errorDocument
		if err := xml.NewDecoder(io.LimitReader(response.Body, maxSettingsBytes)).Decode(&refusal); err != nil {
			return nil, fmt.Errorf("the owner of bucket %s answered %s: %w", name.bucket, response.Status, err)
		}
		for i, d := range refusal.Details {
			if d.XMLName.Local == "Condition" { // the owner saw it as a GET's
				refusal.Details[i].Value = strings.ToLower(copyConditionPrefix) + d.Value
			}
		}
		return nil, &apiError{status, refusal.Code, refusal.Message, refusal.Details}
	case response.ContentLength < 0:
		return nil, fmt.Errorf("the owner of bucket %s gave no length", name.bucket)
	case name.span != nil && response.ContentLength != name.span.length:
		_, size, _ := strings.Cut(response.Header.Get("Content-Range"), "/")
		return nil, r.outsideSource(size) // a GET clips a range, which a copy must not
	}
	s := &source{Reader: response.Body, Closer: response.Body, size: response.ContentLength, version: response.Header.Get(headerVersionID)}
	if response.Header.Get("Content-Type") == defaultContentType {
		response.Header.Del("Content-Type") // it may be no part of what was stored, or of its size
	}
	var headersErr, tagsErr, checksumErr error
	s.headers, headersErr = storedHeaders(response.Header)
	s.tags, tagsErr = parseTags(response.Header.Get(headerCopyTags))
	s.algorithm, _, checksumErr = sentChecksum(response.Header)
	return s, errors.Join(headersErr, tagsErr, checksumErr)
}
