package s3api

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/varve-storage/varve/internal/users"
)

const (
	maxClockSkew       = 15 * time.Minute
	maxPresignedPeriod = 7 * 24 * time.Hour
	maxRegionBytes     = 64
)

func isSignatureParameter(name string) bool {
	switch name {
	case "X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature",
		"AWSAccessKeyId", "Expires", "Signature":
		return true
	}
	return false
}

// authenticate sets the user, unless the request is anonymous. A request with
// a bad signature is refused, even if an anonymous one would be served.
func (r *request) authenticate() error {
	inHeader := r.header("Authorization") != ""
	inQuery := r.query.Has("X-Amz-Algorithm") || r.query.Has("X-Amz-Credential") || r.query.Has("X-Amz-Signature")
	inQueryV2 := r.query.Has("AWSAccessKeyId")
	r.presigned = inQuery || inQueryV2
	switch {
	case inHeader && r.presigned, inQuery && inQueryV2:
		return r.invalidHeader("Authorization", "A request can be signed in only one way.")
	case inHeader:
		return r.authenticateHeader()
	case inQuery:
		return r.authenticateQuery()
	case inQueryV2:
		return r.authenticateQueryV2()
	}
	return nil
}

// claim is what a request says of its version 4 signature.
type claim struct {
	credential, signedHeaders, signature string
	time                                 time.Time
	payloadHash                          string
	malformed                            *apiError
}

func (r *request) authenticateHeader() error {
	scheme, fields, _ := strings.Cut(r.header("Authorization"), " ")
	if scheme != algorithmV4 {
		return errInvalidRequest.because("This kind of authorization is not supported. Please use %s.", algorithmV4)
	}
	c := claim{payloadHash: r.header(headerContentSHA256), malformed: errAuthorizationHeader}
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
		case "Credential":
			c.credential = value
		case "SignedHeaders":
			c.signedHeaders = value
		case "Signature":
			c.signature = value
		default:
			return c.malformed
		}
	}
	if c.payloadHash == "" {
		return errInvalidRequest.because("A signed request needs the header x-amz-content-sha256.")
	}
	var ok bool
	if c.time, ok = r.signingTime(); !ok {
		return errAccessDenied.because("A signed request needs a valid x-amz-date or Date header.")
	}
	if time.Since(c.time).Abs() > maxClockSkew {
		return errTimeSkewed.with("RequestTime", cmp.Or(r.header(headerDate), r.header("Date"))).withServerTime().
			with("MaxAllowedSkewMilliseconds", maxClockSkew.Milliseconds())
	}
	return r.verify(c)
}

func (r *request) signingTime() (time.Time, bool) {
	text := r.header(headerDate)
	if !r.hasHeader(headerDate) {
		text = r.header("Date")
	}
	for _, layout := range []string{timestampLayout, http.TimeFormat, time.RFC1123Z} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

func (r *request) authenticateQuery() error {
	c := claim{
		credential:    r.query.Get("X-Amz-Credential"),
		signedHeaders: r.query.Get("X-Amz-SignedHeaders"),
		signature:     r.query.Get("X-Amz-Signature"),
		payloadHash:   unsignedPayload,
		malformed:     errAuthorizationQuery,
	}
	if hash := r.hoisted.Get(headerContentSHA256); hash != "" {
		c.payloadHash = hash
	} else if strings.Contains(c.signedHeaders, "x-amz-content-sha256") {
		c.payloadHash = r.header(headerContentSHA256)
	}
	var err error
	if c.time, err = time.Parse(timestampLayout, r.query.Get("X-Amz-Date")); err != nil || r.query.Get("X-Amz-Algorithm") != algorithmV4 {
		return c.malformed
	}
	seconds, ok := parseCount(r.query.Get("X-Amz-Expires"))
	if !ok || seconds > int64(maxPresignedPeriod/time.Second) {
		return c.malformed.because("X-Amz-Expires must be a number of seconds, at most a week's.")
	}
	if end := c.time.Add(time.Duration(seconds) * time.Second); time.Until(c.time) > maxClockSkew {
		return errAccessDenied.because("The presigned URL is not valid yet.").
			with("X-Amz-Date", c.time.UnixMilli()).with("Expires", end.Format(time.RFC3339)).withServerTime()
	} else if time.Now().After(end) {
		return expired(end).with("X-Amz-Expires", seconds)
	}
	return r.verify(c)
}

func (r *request) verify(c claim) error {
	accessKey, scope, ok := splitCredential(c.credential, c.time)
	if !ok || c.signature == "" {
		return c.malformed
	}
	signed := strings.Split(c.signedHeaders, ";")
	if !slices.Contains(signed, "host") || !isStrictlyAscending(signed) || c.signedHeaders != strings.ToLower(c.signedHeaders) {
		return c.malformed.because("The signed headers must be in lower case and in order, and include host.")
	}
	if err := r.checkAllSigned(signed); err != nil {
		return err
	}
	user, err := r.findUser(accessKey)
	if err != nil {
		return err
	}

	key, cached := r.signingKeys.find(user.SecretKey, scope)
	s := &signatureV4{key: key, accessKey: accessKey, scope: scope, timestamp: c.time.UTC().Format(timestampLayout)}
	arrived := newCanonicalRequest(r.in, r.query, r.hoisted, signed, c.payloadHash)
	if !s.accepts(c.signature, s.requestToSign(arrived)) {
		if err := r.verifyAsSent(s, c.signature, arrived); err != nil {
			return err
		}
	}
	if !cached {
		r.signingKeys.keep(user.SecretKey, scope, key)
	}
	r.user, r.signature = user, s
	return nil
}

// checkAllSigned keeps the holder of a presigned PUT from adding x-amz-copy-source, and
// so reading whatever the signer can. A header that repeats the query is signed there.
func (r *request) checkAllSigned(signed []string) error {
	var unsigned []string
	for name := range r.in.Header {
		if !mustBeSigned(name) || len(r.hoisted[name]) > 0 && r.hoisted.Get(name) == r.header(name) {
			continue
		}
		name = strings.ToLower(name)
		if _, found := slices.BinarySearch(signed, name); !found {
			unsigned = append(unsigned, name)
		}
	}
	if len(unsigned) == 0 {
		return nil
	}
	slices.Sort(unsigned)
	return errAccessDenied.because("The header %.64q must be signed.", unsigned[0]).with("HeadersNotSigned", strings.Join(unsigned, ", "))
}

func expired(at time.Time) *apiError {
	return errAccessDenied.because("The presigned URL has expired.").with("Expires", at.UTC().Format(time.RFC3339)).withServerTime()
}

func (e *apiError) withServerTime() *apiError {
	return e.with("ServerTime", time.Now().UTC().Format(time.RFC3339))
}

func isStrictlyAscending(names []string) bool {
	for i := 1; i < len(names); i++ {
		if names[i-1] >= names[i] {
			return false
		}
	}
	return true
}

// splitCredential reads ACCESSKEY/DATE/REGION/s3/aws4_request.
func splitCredential(credential string, signed time.Time) (accessKey, scope string, ok bool) {
	rest, ok := strings.CutSuffix(credential, scopeSuffix)
	if !ok {
		return "", "", false
	}
	slash := strings.LastIndexByte(rest, '/')
	if slash < 0 || len(rest)-slash-1 > maxRegionBytes {
		return "", "", false
	}
	accessKey, ok = strings.CutSuffix(rest[:slash], signed.UTC().Format("/"+dateLayout))
	if !ok {
		return "", "", false
	}
	return accessKey, credential[len(accessKey)+1:], true
}

func (r *request) findUser(accessKey string) (users.Identity, error) {
	user, found, err := r.Users.ByAccessKey(r.ctx, accessKey)
	if err != nil {
		return users.Identity{}, fmt.Errorf("find a user: %w", err)
	} else if !found {
		return users.Identity{}, errInvalidAccessKey.with("AWSAccessKeyId", accessKey)
	}
	user.AccessKey = accessKey
	return user, nil
}
