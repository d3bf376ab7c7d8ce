package s3api

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/varve-storage/varve/objstore"
)

const copyBufferBytes = 128 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferBytes]byte) }}

var overrides = overrideParams()

// getObject serves HEAD too.
func (r *request) getObject() error {
	version, err := r.askedVersion()
	if err != nil {
		return err
	}
	if err := r.checkOverrides(); err != nil {
		return err
	}
	var object objstore.Object
	var content objstore.Content
	if r.in.Method == http.MethodHead {
		object, err = r.bucket.Stat(r.ctx, r.key, version)
	} else if object, content, err = r.bucket.Open(r.ctx, r.key, version); err == nil && content != nil {
		defer content.Close() //nolint:errcheck // nothing was written to it
	}
	h := r.out.Header()
	if err := r.admit(h, r.info, version, &object, err, permRead); err != nil {
		return err
	}
	if err := r.checkReadConditions("", &object.ObjectInfo); err != nil {
		if errors.Is(err, errNotModified) {
			r.describeObject(&object, selection{})
		}
		return err
	}
	selected, err := r.selectBytes(&object)
	if err != nil {
		if errors.Is(err, errInvalidRange) {
			h.Set("Content-Range", fmt.Sprintf("bytes */%d", object.Size))
		}
		return err
	}

	// The status waits for the first bytes, so that damage there gets an error.
	body := &firstWrite{Writer: &r.out, before: func() {
		r.describeObject(&object, selected)
		h.Set("Content-Length", strconv.FormatInt(selected.length, 10))
		status := http.StatusOK
		if selected.partial {
			status = http.StatusPartialContent
			h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", selected.offset, selected.offset+selected.length-1, object.Size))
		}
		r.out.WriteHeader(status)
	}}
	if content == nil || selected.length == 0 {
		body.before()
		return nil
	}
	buffer := copyBuffers.Get().(*[copyBufferBytes]byte)
	defer copyBuffers.Put(buffer)
	n, err := io.CopyBuffer(body, content.Section(selected.offset, selected.length), buffer[:])
	if err == nil && n != selected.length {
		err = io.ErrUnexpectedEOF
	}
	return err
}

// firstWrite calls before ahead of its first write.
type firstWrite struct {
	io.Writer
	before func()
}

func (f *firstWrite) Write(p []byte) (int, error) {
	if f.before != nil {
		f.before()
		f.before = nil
	}
	return f.Writer.Write(p)
}

// checkOverrides keeps a stranger from having a public object served as HTML.
func (r *request) checkOverrides() error {
	for _, name := range overrides {
		if r.query.Has(name) && r.isAnonymous() {
			return errInvalidRequest.because("Only a signed request can use %s.", name)
		} else if !httpguts.ValidHeaderFieldValue(r.query.Get(name)) {
			return r.invalidParameter(name, "%s is not valid as a header.", name)
		}
	}
	return nil
}

func (r *request) describeObject(object *objstore.Object, selected selection) {
	h := r.out.Header()
	h.Set("Accept-Ranges", "bytes")
	h.Set("Content-Type", defaultContentType)
	h.Set("Last-Modified", httpTime(object.Modified))
	setETagHeader(h, object.ETag)
	r.setVersionHeader(h, object.Version)
	for _, header := range object.Headers {
		h.Set(header.Name, header.Value)
	}
	for i, name := range overrides {
		setHeaderUnlessEmpty(h, contentHeaders[i], r.query.Get(name))
	}
	if object.ReducedRedundancy {
		h.Set(headerStorageClass, classReduced)
	}
	if len(object.Tags) > 0 {
		h.Set("X-Amz-Tagging-Count", strconv.Itoa(len(object.Tags)))
		if r.hasHeader(headerCopyTags) {
			h.Set(headerCopyTags, formatTags(object.Tags))
		}
	}
	if r.query.Has("partNumber") && len(object.Parts) > 0 {
		h.Set("X-Amz-Mp-Parts-Count", strconv.Itoa(len(object.Parts)))
	}
	if strings.EqualFold(r.header(headerChecksumMode), "ENABLED") && selected.checksum.Algorithm != "" {
		setChecksumHeader(h, selected.checksum, len(object.Parts))
		setHeaderUnlessEmpty(h, headerChecksumType, checksumType(object.Checksum))
	}
}
