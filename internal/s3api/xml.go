package s3api

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// maxSettingsBytes bounds an ACL, a set of tags or a bucket's configuration.
	maxSettingsBytes = 128 << 10
	// maxListBytes bounds a list of 1000 keys to delete, or of 10,000 parts.
	maxListBytes = 4 << 20
	// maxElements keeps a document of empty elements from outgrowing its size
	// many times over once it is decoded.
	maxElements = 8 * maxPartNumber
)

// readBody reads and verifies a body that is not an object. It may be empty.
func (r *request) readBody(limitBytes int64) ([]byte, error) {
	p, err := r.payload()
	if err != nil {
		return nil, err
	}
	if err := r.expectChecksum(p); err != nil {
		return nil, err
	}
	return readAll(p, limitBytes)
}

func readAll(p *payload, limitBytes int64) ([]byte, error) {
	if p.size > limitBytes {
		return nil, errMessageTooLong.with("MaxMessageLengthBytes", limitBytes)
	}
	body, err := io.ReadAll(io.LimitReader(p, limitBytes+1))
	if err != nil {
		return nil, err
	} else if int64(len(body)) > limitBytes {
		return nil, errMessageTooLong.with("MaxMessageLengthBytes", limitBytes)
	}
	_, _, err = p.Verify()
	return body, err
}

func (r *request) readDocument(limitBytes int64, document any) error {
	body, err := r.readBody(limitBytes)
	if err != nil {
		return err
	}
	return decode(body, document)
}

func decode(body []byte, document any) error {
	// Each element has at most two tags.
	if bytes.Count(body, []byte("<")) > 2*maxElements || xml.Unmarshal(body, document) != nil {
		return errMalformedXML
	}
	return nil
}

// namespace is embedded in every document that is sent, except an error.
type namespace struct {
	Namespace s3Namespace `xml:"xmlns,attr"`
}

type s3Namespace struct{}

func (*s3Namespace) UnmarshalText([]byte) error { return nil }

func (s3Namespace) MarshalText() ([]byte, error) {
	return []byte("http://s3.amazonaws.com/doc/2006-03-01/"), nil
}

func (r *request) reply(document any) error {
	return r.replyWithStatus(http.StatusOK, document)
}

func (r *request) replyWithStatus(status int, document any) error {
	body := bytes.NewBufferString(xml.Header)
	if err := xml.NewEncoder(body).Encode(document); err != nil {
		return fmt.Errorf("encode a reply: %w", err)
	}
	r.out.Header().Set("Content-Type", "application/xml")
	r.out.Header().Set("Content-Length", strconv.Itoa(body.Len()))
	r.out.WriteHeader(status)
	_, _ = r.out.Write(body.Bytes()) // a client that has gone needs no more
	return nil
}

// replyEmpty is the reply of an operation that has no document, unless err says
// that it failed.
func (r *request) replyEmpty(status int, err error) error {
	if err == nil {
		r.out.WriteHeader(status)
	}
	return err
}

// timestamp is a time as S3's documents have it.
func timestamp(t time.Time) string {
	return t.UTC().Format("2006-01-02T15:04:05.000Z")
}

// keyText is a key or a part of one. encoding/xml would replace the characters
// that XML 1.0 lacks, and so name another key; like S3, this writes references
// to them, which a strict parser refuses. encoding-type=url avoids both.
type keyText string

func (k keyText) MarshalXML(e *xml.Encoder, start xml.StartElement) error {
	if !strings.ContainsFunc(string(k), isOutsideXML) {
		return e.EncodeElement(string(k), start)
	}
	var inner bytes.Buffer
	for _, c := range string(k) {
		if isOutsideXML(c) {
			fmt.Fprintf(&inner, "&#x%x;", c)
		} else {
			xml.Escape(&inner, []byte(string(c)))
		}
	}
	return e.EncodeElement(struct {
		Inner []byte `xml:",innerxml"`
	}{inner.Bytes()}, start)
}

func isOutsideXML(c rune) bool {
	return c < ' ' && c != '\t' && c != '\n' && c != '\r' || c == 0xfffe || c == 0xffff
}
