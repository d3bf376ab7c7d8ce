package s3api

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/varve-storage/varve/internal/users"
)

const (
	algorithmV4     = "AWS4-HMAC-SHA256"
	scopeSuffix     = "/s3/aws4_request"
	dateLayout      = "20060102"
	timestampLayout = "20060102T150405Z"
	emptySHA256     = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	maxSigningKeys  = 4096
)

// signatureV4 computes the signatures of one request.
type signatureV4 struct {
	key                         []byte
	accessKey, timestamp, scope string
	last                        string // the signature that the next chunk's is chained to
}

func (s *signatureV4) stringToSign(algorithm string, lines ...string) []byte {
	text := make([]byte, 0, 320)
	text = append(text, algorithm...)
	text = append(append(text, '\n'), s.timestamp...)
	text = append(append(text, '\n'), s.scope...)
	for _, line := range lines {
		text = append(append(text, '\n'), line...)
	}
	return text
}

func (s *signatureV4) sign(stringToSign []byte) string {
	return hex.EncodeToString(hmacSHA256(s.key, stringToSign))
}

// accepts checks a signature. If it is right, the next one is chained to it.
func (s *signatureV4) accepts(claimed string, stringToSign []byte) bool {
	if !hmac.Equal([]byte(s.sign(stringToSign)), []byte(claimed)) {
		return false
	}
	s.last = claimed
	return true
}

// checkChunk checks the next chunk's signature, given the SHA-256 of its data.
func (s *signatureV4) checkChunk(claimed string, sum []byte) error {
	return s.checkNext(claimed, s.stringToSign(algorithmV4+"-PAYLOAD", s.last, emptySHA256, hex.EncodeToString(sum)))
}

// checkTrailer checks the signature of the header that follows the last chunk.
func (s *signatureV4) checkTrailer(claimed, name, value string) error {
	sum := sha256.Sum256([]byte(name + ":" + value + "\n"))
	return s.checkNext(claimed, s.stringToSign(algorithmV4+"-TRAILER", s.last, hex.EncodeToString(sum[:])))
}

func (s *signatureV4) checkNext(claimed string, stringToSign []byte) error {
	if s.accepts(claimed, stringToSign) {
		return nil
	}
	return errSignatureMismatch.because("A chunk of the body is not the one that was signed.").ofSignature(s.accessKey, string(stringToSign), claimed)
}

// canonicalRequest is what a signature of version 4 covers.
type canonicalRequest struct {
	method, path, query string
	names, values       []string // of the signed headers
	payloadHash         string
}

// newCanonicalRequest takes a signed header from hoisted if it was not sent.
func newCanonicalRequest(in *http.Request, query url.Values, hoisted http.Header, signed []string, payloadHash string) canonicalRequest {
	c := canonicalRequest{in.Method, escapePath(in.URL.Path), canonicalQuery(query), signed, make([]string, len(signed)), payloadHash}
	for i, name := range signed {
		c.values[i] = canonicalHeader(in, hoisted, name)
	}
	return c
}

// withHeader gives c with another value for a header, if that is a signed one.
func (c canonicalRequest) withHeader(name, value string) canonicalRequest {
	if i := slices.Index(c.names, name); i >= 0 {
		c.values = slices.Clone(c.values)
		c.values[i] = value
	}
	return c
}

func (c canonicalRequest) text() []byte {
	text := make([]byte, 0, 1024)
	text = append(append(text, c.method...), '\n')
	text = append(append(text, c.path...), '\n')
	text = append(append(text, c.query...), '\n')
	for i, name := range c.names {
		text = append(append(text, name...), ':')
		text = append(append(text, c.values[i]...), '\n')
	}
	text = append(append(text, '\n'), strings.Join(c.names, ";")...)
	return append(append(text, '\n'), c.payloadHash...)
}

func (s *signatureV4) requestToSign(c canonicalRequest) []byte {
	sum := sha256.Sum256(c.text())
	return s.stringToSign(algorithmV4, hex.EncodeToString(sum[:]))
}

func canonicalQuery(query url.Values) string {
	pairs := make([][2]string, 0, len(query))
	for name, values := range query {
		if name == "X-Amz-Signature" {
			continue
		}
		for _, value := range values {
			pairs = append(pairs, [2]string{escape(name), escape(value)})
		}
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return slices.Compare(a[:], b[:]) })
	var text strings.Builder
	for i, pair := range pairs {
		if i > 0 {
			text.WriteByte('&')
		}
		text.WriteString(pair[0] + "=" + pair[1])
	}
	return text.String()
}

func canonicalHeader(in *http.Request, hoisted http.Header, name string) string {
	values := in.Header.Values(name)
	if len(values) == 0 {
		// net/http takes these out of the header, or a proxy leaves them out.
		switch name {
		case "host":
			return in.Host
		case "transfer-encoding":
			return strings.Join(in.TransferEncoding, ",")
		case "content-length":
			return strconv.FormatInt(in.ContentLength, 10)
		case "expect":
			return "100-continue"
		}
		values = hoisted.Values(name)
	}
	value := strings.Join(values, ",")
	if strings.Contains(value, "  ") || strings.Contains(value, "\t") {
		return strings.Join(strings.FieldsFunc(value, func(c rune) bool { return c == ' ' || c == '\t' }), " ")
	}
	return value
}

// signAs signs a request of this server's own, which has no body.
func (k *signingKeys) signAs(user users.Identity, out *http.Request) {
	now := time.Now().UTC()
	s := signatureV4{timestamp: now.Format(timestampLayout), scope: now.Format(dateLayout) + "/" + region + scopeSuffix}
	s.key, _ = k.find(user.SecretKey, s.scope)
	out.Header.Set(headerDate, s.timestamp)
	out.Header.Set(headerContentSHA256, emptySHA256)
	signed := []string{"host"}
	for name := range out.Header {
		signed = append(signed, strings.ToLower(name))
	}
	slices.Sort(signed)
	out.Header.Set("Authorization", algorithmV4+" Credential="+user.AccessKey+"/"+s.scope+
		",SignedHeaders="+strings.Join(signed, ";")+
		",Signature="+s.sign(s.requestToSign(newCanonicalRequest(out, out.URL.Query(), nil, signed, emptySHA256))))
}

// signingKeys saves the four HMACs that derive a key from a secret. The secret
// is part of the index, so one that has been replaced finds nothing.
type signingKeys struct {
	cache *lru.Cache[[2]string, []byte]
}

func newSigningKeys() *signingKeys {
	cache, _ := lru.New[[2]string, []byte](maxSigningKeys) // fails only for a size below 1
	return &signingKeys{cache}
}

func (k *signingKeys) find(secret, scope string) (key []byte, cached bool) {
	if key, cached = k.cache.Peek([2]string{secret, scope}); cached {
		return key, true
	}
	key = []byte("AWS4" + secret)
	for step := range strings.SplitSeq(scope, "/") {
		key = hmacSHA256(key, []byte(step))
	}
	return key, false
}

// keep caches a key. It is called only once the key has verified a request, so that requests with
// bad signatures cannot evict anything.
func (k *signingKeys) keep(secret, scope string, key []byte) {
	k.cache.Add([2]string{secret, strings.Clone(scope)}, key)
}

func hmacSHA256(key, text []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(text)
	return mac.Sum(nil)
}
