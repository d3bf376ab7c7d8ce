package s3api

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const (
	headerCopyRange         = "X-Amz-Copy-Source-Range"
	headerSourceOwner       = "X-Amz-Source-Expected-Bucket-Owner"
	headerMetadataDirective = "X-Amz-Metadata-Directive"
	headerTaggingDirective  = "X-Amz-Tagging-Directive"
)

// outsideSource refuses a range of a source that has size bytes.
func (r *request) outsideSource(size any) *apiError {
	return errInvalidRange.because("x-amz-copy-source-range is not inside the source.").
		with("RangeRequested", r.header(headerCopyRange)).with("ActualObjectSize", size)
}

// sourceName says what a copy is to read.
type sourceName struct {
	bucket, key string
	version     objstore.VersionID
	versionText string // as the client wrote it
	span        *span  // nil for the whole object
}

// source is what a copy reads, from this server or another.
type source struct {
	io.Reader
	io.Closer
	size          int64
	info          objstore.ObjectInfo // known only for a source on this server
	version       string              // empty unless its bucket keeps versions
	headers, tags []objstore.Pair
	algorithm     *algorithm
}

func (r *request) askedSource() (name sourceName, err error) {
	path, version, hasVersion := strings.Cut(r.header(headerCopySource), "?versionId=")
	if name.versionText = version; hasVersion {
		if name.version, err = parseVersion("versionId", version); err != nil {
			return name, err
		}
	}
	// As in a query, and unlike in a path, + is a space here and %2B is a plus.
	path, err = url.QueryUnescape(path)
	name.bucket, name.key, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if err != nil || name.bucket == "" || name.key == "" {
		return name, r.invalidHeader(headerCopySource, "Write x-amz-copy-source as BUCKET/KEY, URL-encoded.")
	}
	if r.hasHeader(headerCopyRange) {
		s, err := parseCopyRange(r.header(headerCopyRange))
		if err != nil {
			return name, err
		}
		name.span = &s
	}
	return name, checkKey(name.key)
}

func (r *request) openSource(name sourceName) (*source, error) {
	var s *source
	bucket, err := r.findBucket(name.bucket)
	if elsewhere, ok := errors.AsType[*objstore.ElsewhereError](err); ok {
		s, err = r.openRemoteSource(elsewhere.Address, name)
	} else if err == nil {
		s, err = r.openLocalSource(bucket, name)
	}
	switch {
	case errors.Is(err, errMethodNotAllowed):
		return nil, errInvalidRequest.because("A delete marker cannot be copied.")
	case err != nil:
		return nil, r.explain(err).about(name.bucket, name.key, name.versionText)
	case s.size > maxPayloadBytes:
		return nil, errors.Join(errInvalidRequest.because("One request can copy 5 GiB: copy the source in parts."), s.Close())
	}
	return s, nil
}

func (r *request) openLocalSource(bucket Bucket, name sourceName) (*source, error) {
	info := bucket.Info()
	if !isExpectedOwner(info, r.header(headerSourceOwner)) {
		return nil, errAccessDenied
	}
	object, content, err := bucket.Open(r.ctx, name.key, name.version)
	opened := err == nil && content != nil
	if err = r.admit(http.Header{}, info, name.version, &object, err, permRead); err == nil {
		err = r.checkReadConditions(copyConditionPrefix, &object.ObjectInfo)
	}
	s := cmp.Or(name.span, &span{0, object.Size})
	if err == nil && s.offset > object.Size-s.length {
		err = r.outsideSource(object.Size)
	}
	if err != nil {
		if opened {
			err = errors.Join(err, content.Close())
		}
		return nil, err
	}
	return &source{
		Reader: content.Section(s.offset, s.length), Closer: content, size: s.length,
		version: visibleVersion(info, object.Version), headers: object.Headers, tags: object.Tags,
		algorithm: algorithmNamed(object.Checksum.Algorithm), info: object.ObjectInfo,
	}, nil
}

// replaces reads a directive: whether the request's values replace the source's.
func (r *request) replaces(directive string) (bool, error) {
	switch r.header(directive) {
	case "", "COPY":
		return false, nil
	case "REPLACE":
		return true, nil
	}
	return false, r.invalidHeader(directive, "%s must be COPY or REPLACE.", strings.ToLower(directive))
}

type copiedDocument struct {
	XMLName xml.Name
	namespace
	ETag, LastModified string
	objectChecksumElement
}

func (r *request) copyObject() error {
	name, nameErr := r.askedSource()
	attributes, attributesErr := r.askedAttributes()
	newHeaders, headersErr := r.replaces(headerMetadataDirective)
	newTags, tagsErr := r.replaces(headerTaggingDirective)
	algorithm, algorithmErr := r.askedAlgorithm(headerAlgorithm)
	if err := cmp.Or(nameErr, attributesErr, headersErr, tagsErr, algorithmErr); err != nil {
		return err
	} else if name.span != nil {
		return r.invalidHeader(headerCopyRange, "Only a part can be copied from a range.")
	}
	return r.copyFrom(name, func(h http.Header, s *source) (any, error) {
		condition := r.writeCondition()
		if name == (sourceName{bucket: r.bucketName, key: r.key}) {
			if !newHeaders && !newTags && algorithm == nil && !r.hasHeader(headerStorageClass) && !r.hasHeader(headerRedirect) && !s.info.ReducedRedundancy {
				return nil, errInvalidRequest.because("A copy of an object onto itself must change its metadata, tags, checksum or storage class.")
			}
			condition = whileUnchanged(s.info, condition)
		}
		if !newHeaders {
			attributes.Headers = withRedirect(s.headers, r.header(headerRedirect))
		}
		if !newTags {
			attributes.Tags = s.tags
		}
		body := newPayload(s, s.size)
		if err := body.keep(cmp.Or(algorithm, s.algorithm)); err != nil {
			return nil, err
		}
		info, err := r.put(body, attributes, condition)
		if err != nil {
			return nil, err
		}
		setNewVersionHeader(h, info.Version)
		return copiedDocument{
			XMLName: xml.Name{Local: "CopyObjectResult"}, ETag: quotedETag(info.ETag), LastModified: timestamp(info.Modified),
			objectChecksumElement: newObjectChecksumElement(body.keptChecksum(), 0),
		}, nil
	})
}

// whileUnchanged keeps a copy of an object onto itself from undoing a write or
// a delete that was acknowledged while it ran. SDKs retry the refusal.
func whileUnchanged(read objstore.ObjectInfo, also objstore.Condition) objstore.Condition {
	return func(current *objstore.ObjectInfo) error {
		if current == nil || current.DeleteMarker || current.ETag != read.ETag || !current.Modified.Equal(read.Modified) {
			return errUnavailable.because("The object changed while it was being copied onto itself: try again.")
		} else if also != nil {
			return also(current)
		}
		return nil
	}
}

func (r *request) uploadPartCopy() error {
	name, nameErr := r.askedSource()
	number, numberErr := r.askedPartNumber()
	if err := cmp.Or(nameErr, numberErr); err != nil {
		return err
	}
	upload, err := r.findUpload()
	if err != nil {
		return err
	}
	return r.copyFrom(name, func(_ http.Header, s *source) (any, error) {
		part, err := r.putPart(upload, number, newPayload(s, s.size))
		return copiedDocument{
			XMLName: xml.Name{Local: "CopyPartResult"}, ETag: quotedETag(part.ETag), LastModified: timestamp(part.Modified),
			objectChecksumElement: objectChecksumElement{Checksum: newChecksumElement(part.Checksum, 0)},
		}, err
	})
}

// copyFrom replies with the document that write makes of the source.
func (r *request) copyFrom(name sourceName, write func(http.Header, *source) (any, error)) error {
	if _, err := r.readBody(0); errors.Is(err, errMessageTooLong) {
		return errInvalidRequest.because("A copy has no body.")
	} else if err != nil {
		return err
	}
	s, err := r.openSource(name)
	if err != nil {
		return err
	}
	defer s.Close() //nolint:errcheck // nothing was written to it
	setHeaderUnlessEmpty(r.out.Header(), "X-Amz-Copy-Source-Version-Id", s.version)
	return r.replySlowly(func(h http.Header) (any, error) { return write(h, s) })
}
