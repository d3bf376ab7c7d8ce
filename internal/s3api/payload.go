package s3api

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"io"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const maxPayloadBytes = 5 << 30

// What x-amz-content-sha256 can say in place of a hash.
const (
	unsignedPayload     = "UNSIGNED-PAYLOAD"
	unsignedWithTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks        = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedWithTrailer   = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
)

// payload is an objstore.Body that checks all that was promised of its bytes.
type payload struct {
	source     io.Reader
	chunks     *chunkReader // the source, if that is framed
	size, read int64        // size is -1 if it was not declared

	md5, sha256, checksum hash.Hash // the last two may be nil
	algorithm             *algorithm
	wantMD5, wantSHA256   []byte // nil if not sent
	wantChecksum          *string
}

func newPayload(source io.Reader, size int64) *payload {
	return &payload{source: source, size: size, md5: md5.New()}
}

// keep has a checksum computed, unless a is nil.
func (p *payload) keep(a *algorithm) error {
	switch {
	case a == nil || a == p.algorithm:
	case p.algorithm != nil:
		return errInvalidRequest.because("The request names two checksum algorithms, or one that its upload does not use: %s and %s.", p.algorithm.name, a.name)
	default:
		p.algorithm, p.checksum = a, a.newHash()
	}
	return nil
}

// objectPayload is the body of a request that carries an object or a part.
func (r *request) objectPayload() (*payload, error) {
	p, err := r.payload()
	switch {
	case err != nil:
		return nil, err
	case p.size < 0:
		return nil, errMissingContentLength
	case p.size > maxPayloadBytes:
		return nil, errEntityTooLarge.with("ProposedSize", p.size)
	}
	return p, r.expectChecksum(p)
}

// payload undoes the body's framing, and expects the digests that always
// describe the body itself.
func (r *request) payload() (*payload, error) {
	p := newPayload(&r.body, r.in.ContentLength)
	if p.size == 0 && !r.hasHeader("Content-Length") {
		p.size = -1
	}
	if r.hasHeader("Content-Md5") {
		sum, err := base64.StdEncoding.DecodeString(r.header("Content-Md5"))
		if err != nil || len(sum) != md5.Size {
			return nil, errInvalidDigest.with("Content-MD5", r.header("Content-Md5"))
		}
		p.wantMD5 = sum
	}
	switch mode := r.header(headerContentSHA256); mode {
	case unsignedWithTrailer, signedChunks, signedWithTrailer:
		return p, r.expectChunks(p, mode)
	case "", unsignedPayload:
	default:
		sum, err := hex.DecodeString(mode)
		if err != nil || len(sum) != sha256.Size {
			return nil, r.invalidHeader(headerContentSHA256, "x-amz-content-sha256 is neither a SHA-256 in hex nor a known way of streaming.")
		}
		p.wantSHA256, p.sha256 = sum, sha256.New()
	}
	// To go on would store the framing as if it were content.
	if r.hasHeader(headerTrailer) || r.hasHeader(headerDecodedLength) {
		return nil, errInvalidRequest.because("An aws-chunked body needs a STREAMING- value in x-amz-content-sha256.")
	}
	return p, nil
}

func (r *request) expectChunks(p *payload, mode string) error {
	var ok bool
	if p.size, ok = parseCount(r.header(headerDecodedLength)); !ok {
		return errMissingContentLength
	}
	signature := r.signature
	if mode == unsignedWithTrailer {
		signature = nil
	} else if signature == nil {
		return errInvalidRequest.because("Signed chunks need a request signed with %s.", algorithmV4)
	}
	trailer := strings.ToLower(r.header(headerTrailer))
	if trailer != "" {
		name, isChecksum := strings.CutPrefix(trailer, "x-amz-checksum-")
		a := algorithmNamed(name)
		if mode == signedChunks {
			return errInvalidRequest.because("%s has no trailer.", signedChunks)
		} else if !isChecksum || a == nil {
			return errNotImplemented.because("Varve does not implement the trailer %.64q.", trailer).with("Header", "x-amz-trailer")
		}
		p.algorithm, p.checksum = a, a.newHash()
	}
	p.chunks = newChunkReader(p.source, signature, trailer)
	p.source = p.chunks
	if trailer != "" {
		p.wantChecksum = &p.chunks.trailerValue
	}
	return nil
}

// expectChecksum reads the x-amz-checksum- headers as describing the body.
func (r *request) expectChecksum(p *payload) error {
	sent, value, err := sentChecksum(r.headers)
	if err != nil {
		return err
	}
	if sent != nil {
		if p.wantChecksum != nil {
			return errInvalidRequest.because("A checksum can be in a header or in the trailer, not in both.")
		}
		p.algorithm, p.checksum, p.wantChecksum = sent, sent.newHash(), &value
	}
	named, err := r.askedAlgorithm(headerSDKAlgorithm)
	if err != nil {
		return err
	}
	return p.keep(named)
}

func (p *payload) Size() int64 { return p.size }

func (p *payload) Read(b []byte) (int, error) {
	if p.size >= 0 {
		if p.read == p.size {
			return 0, io.EOF
		}
		b = b[:min(int64(len(b)), p.size-p.read)]
	}
	n, err := p.source.Read(b)
	p.read += int64(n)
	for _, h := range [...]hash.Hash{p.md5, p.sha256, p.checksum} {
		if h != nil {
			h.Write(b[:n])
		}
	}
	if p.read < p.size {
		err = endIsEarly(err)
	}
	return n, err
}

func (p *payload) Verify() (objstore.ETag, objstore.Checksum, error) {
	var etag objstore.ETag
	var checksum objstore.Checksum
	// Reading to the end is what checks the last signatures and the trailer.
	var extra [1]byte
	if n, err := io.ReadFull(p.source, extra[:]); n > 0 || p.read < p.size {
		return etag, checksum, errIncompleteBody
	} else if err != io.EOF {
		return etag, checksum, err
	}
	p.md5.Sum(etag.MD5[:0])
	checksum = p.keptChecksum()
	switch {
	case p.sha256 != nil && !bytes.Equal(p.sha256.Sum(nil), p.wantSHA256):
		return etag, checksum, errContentSHA256Mismatch.
			with("ClientComputedContentSHA256", hex.EncodeToString(p.wantSHA256)).with("S3ComputedContentSHA256", hex.EncodeToString(p.sha256.Sum(nil)))
	case p.wantMD5 != nil && !bytes.Equal(etag.MD5[:], p.wantMD5):
		return etag, checksum, errBadDigest.because("The content does not match Content-MD5.").
			with("ExpectedDigest", hex.EncodeToString(p.wantMD5)).with("CalculatedDigest", base64.StdEncoding.EncodeToString(etag.MD5[:]))
	case p.wantChecksum != nil && *p.wantChecksum != formatChecksum(checksum, 0):
		return etag, checksum, errBadDigest.because("The content does not match its %s.", checksum.Algorithm)
	}
	return etag, checksum, nil
}

// keptChecksum is the checksum of all that has been read.
func (p *payload) keptChecksum() objstore.Checksum {
	if p.algorithm == nil {
		return objstore.Checksum{}
	}
	return objstore.Checksum{Algorithm: p.algorithm.name, Sum: p.checksum.Sum(nil)}
}
