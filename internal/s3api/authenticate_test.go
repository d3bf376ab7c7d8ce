package s3api

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func TestEveryPartOfARequestIsSigned(t *testing.T) {
	f := start(t)
	replace := func(old, with string) func(*http.Request) {
		return func(r *http.Request) {
			r.Header.Set("Authorization", strings.Replace(r.Header.Get("Authorization"), old, with, 1))
		}
	}
	resign := func(keys aws.Credentials, age time.Duration) func(*http.Request) {
		return func(r *http.Request) { sign(r, keys, time.Now().Add(-age)) }
	}
	f.put("k", "old")
	for name, c := range map[string]struct {
		change func(*http.Request)
		want   string
	}{
		"method":          {func(r *http.Request) { r.Method = http.MethodDelete }, "SignatureDoesNotMatch"},
		"path":            {func(r *http.Request) { r.URL.Path += "2" }, "SignatureDoesNotMatch"},
		"query":           {func(r *http.Request) { r.URL.RawQuery = "acl" }, "SignatureDoesNotMatch"},
		"host":            {func(r *http.Request) { r.Host = "localhost" }, "SignatureDoesNotMatch"},
		"header":          {func(r *http.Request) { r.Header.Set("X-Amz-Meta-A", "2") }, "SignatureDoesNotMatch"},
		"repeated header": {func(r *http.Request) { r.Header.Add("X-Amz-Meta-A", "2") }, "SignatureDoesNotMatch"},
		"added header":    {func(r *http.Request) { r.Header.Set("X-Amz-Acl", "public-read") }, "AccessDenied"},
		"other user":      {replace("=ann/", "=bob/"), "SignatureDoesNotMatch"},
		"other service":   {replace("/s3/", "/ec2/"), "AuthorizationHeaderMalformed"},
		"other day":       {replace("=ann/2", "=ann/1"), "AuthorizationHeaderMalformed"},
		"unsigned host":   {replace("host;", ""), "AuthorizationHeaderMalformed"},
		"version 2":       {replace(algorithmV4, "AWS"), "InvalidRequest"},
		"no hash":         {func(r *http.Request) { r.Header.Del(headerContentSHA256) }, "InvalidRequest"},
		"no date":         {func(r *http.Request) { r.Header.Del(headerDate) }, "AccessDenied"},
		"no signature":    {func(r *http.Request) { r.Header.Del("Authorization") }, "AccessDenied"},
		"two signatures":  {func(r *http.Request) { r.URL.RawQuery = "X-Amz-Signature=0" }, "InvalidArgument"},
		"wrong secret":    {resign(aws.Credentials{AccessKeyID: "ann", SecretAccessKey: "guess"}, 0), "SignatureDoesNotMatch"},
		"unknown user":    {resign(keysOf("eve"), 0), "InvalidAccessKeyId"},
		"old":             {resign(keysOf("ann"), 20*time.Minute), "RequestTimeTooSkewed"},
		"early":           {resign(keysOf("ann"), -20*time.Minute), "RequestTimeTooSkewed"},
	} {
		r := f.request("ann", "PUT /box/k", "new", "X-Amz-Meta-A: 1")
		c.change(r)
		if got := f.send(r).code; got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
	equal(t, f.get("k"), "old")
}

func TestSignaturesAreCanonical(t *testing.T) {
	f := start(t)
	equal(t, f.do("PUT /box/k", "", "X-Amz-Meta-A: two   spaces", "X-Amz-Meta-B: 1", "X-Amz-Meta-B: 2").code, "OK")
	equal(t, f.head("k").Metadata, map[string]string{"a": "two   spaces", "b": "1,2"})
	// A name sorts before a longer one, though "=" sorts after "-".
	equal(t, f.do("GET /box/k?x-a-b=1&x-a=a%20b%2B~", "").code, "OK")
	equal(t, f.do("PUT /box/a%2Fb(1)", "as sent").code, "OK")
	equal(t, f.get("a/b(1)"), "as sent")
	f.put("k", "any region", func(o *s3.Options) { o.Region = "eu-west-3" })
}

func (f *fixture) follow(signed *v4.PresignedHTTPRequest, body string, headers ...string) answer {
	r := f.request("", signed.Method+" "+strings.TrimPrefix(signed.URL, f.server.URL), body, headers...)
	for name, values := range signed.SignedHeader {
		r.Header[name] = values
	}
	return f.send(r)
}

func TestPresignedURLs(t *testing.T) {
	f := start(t)
	f.put("secret", "secret")
	presigner := s3.NewPresignClient(f.Client)
	key := new("a+b c/é")
	put := must(presigner.PresignPutObject(ctx, &s3.PutObjectInput{Bucket: box, Key: key, Metadata: map[string]string{"by": "url"}}))
	equal(t, f.follow(put, "content").code, "OK")
	equal(t, f.head(*key).Metadata, map[string]string{"by": "url"})
	equal(t, f.follow(put, "", headerCopySource+": box/secret").code, "AccessDenied")

	get := must(presigner.PresignGetObject(ctx, &s3.GetObjectInput{Bucket: box, Key: key, ResponseContentType: new("text/x; a=b")}))
	got := f.follow(get, "")
	equal(t, got.body, "content")
	equal(t, got.header.Get("Content-Type"), "text/x; a=b")
	equal(t, f.follow(get, "", headerCopyTags+": true").code, "AccessDenied")
	get.URL = strings.Replace(get.URL, "X-Amz-Expires=900", "X-Amz-Expires=9000", 1)
	equal(t, f.follow(get, "").code, "SignatureDoesNotMatch")

	presign := func(line string, age time.Duration) answer {
		r := f.request("", line, "")
		signed, _, err := v4.NewSigner().PresignHTTP(ctx, keysOf("ann"), r, unsignedPayload, "s3", region, time.Now().Add(-age))
		check(err)
		return f.follow(&v4.PresignedHTTPRequest{Method: r.Method, URL: signed}, "")
	}
	equal(t, presign("GET /box/secret?X-Amz-Expires=7200", time.Hour).code, "OK")
	equal(t, presign("GET /box/secret?X-Amz-Expires=3000", time.Hour).code, "AccessDenied")
	equal(t, presign("GET /box/secret?X-Amz-Expires=60", -time.Hour).code, "AccessDenied")
	equal(t, presign("GET /box/secret?X-Amz-Expires=604801", 0).code, "AuthorizationQueryParametersError")

	// Headers that an SDK has moved into the URL count as headers.
	equal(t, presign("PUT /box/public?X-Amz-Expires=60&x-amz-acl=public-read", 0).code, "OK")
	equal(t, f.send(f.request("", "GET /box/public", "")).code, "OK")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&x-amz-server-side-encryption=AES256", 0).code, "NotImplemented")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&x-amz-checksum-crc32=NhCmhg%3D%3D", 0).code, "BadDigest")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&x-amz-meta-a=1%0D%0AB%3A2", 0).code, "InvalidArgument")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&x-amz-meta-a=1&X-Amz-Meta-A=2", 0).code, "InvalidArgument")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&Content-MD5=AAAAAAAAAAAAAAAAAAAAAA%3D%3D", 0).code, "BadDigest")
	equal(t, presign("PUT /box/k?X-Amz-Expires=60&Content-Type=a%2Fb&Cache-Control=no-cache&X-Amz-Security-Token=t", 0).code, "OK")
	equal(t, []string{*f.head("k").ContentType, *f.head("k").CacheControl}, []string{"a/b", "no-cache"})
	equal(t, presign("PUT /many?X-Amz-Expires=60&x-varve-replicas=2", 0).code, "OK")
	equal(t, f.do("HEAD /many", "").header.Get(headerReplicas), "2")

	equal(t, f.do("PUT /box?acl", "", "X-Amz-Acl: public-read-write").code, "OK")
	equal(t, f.send(f.request("", "PUT /box/k?Content-Type=text/html", "")).code, "OK")
	equal(t, *f.head("k").ContentType, defaultContentType)
}

func TestSignaturesBehindAProxy(t *testing.T) {
	f := startWith(t, setup{Config: Config{Domains: []string{"s3.test"}}})
	f.createBucket("other")
	u := f.begin("k", "", "")
	list := "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>" + *u.part(1, "").ETag + "</ETag></Part></CompleteMultipartUpload>"
	for _, c := range []struct {
		signed, arrives, path string
		added                 []string
		want                  string
	}{
		{"s3.test", "s3.test", "/box/k", []string{"X-Forwarded-Proto: https"}, ">https://s3.test/box/k<"},
		{"s3.test:443", "s3.test", "/box/k", []string{"X-Forwarded-Proto: HTTPS, http"}, ">https://s3.test/box/k<"},
		{"s3.test", "s3.test:443", "/box/k", nil, ">https://s3.test/box/k<"},
		{"[::1]:80", "[::1]", "/box/k", nil, ">http://[::1]/box/k<"},
		{"box.localhost", "box.localhost:80", "/k", nil, ">http://box.localhost/k<"},
		{"s3.test:8443", "s3.test", "/box/k", []string{"X-Forwarded-Port: 8443"}, ">http://s3.test:8443/box/k<"},
		{"s3.test", "inner:1", "/box/k", []string{"X-Forwarded-Host: s3.test, middle"}, ">http://s3.test/box/k<"},
		{"s3.test:8443", "inner:1", "/box/k", []string{`Forwarded: for=a;Host="s3.test:8443";proto=https, for=b;proto=http`}, ">https://s3.test:8443/box/k<"},
		{"s3.test", "s3.test", "/box/k", []string{"X-Forwarded-Proto: javascript", "X-Forwarded-Host: a/b"}, ">http://s3.test/box/k<"},
		{"s3.test", "inner:1", "/box/k", nil, "A proxy must pass the Host header"},
		{"s3.test:8443", "s3.test", "/box/k", nil, "A proxy must pass the Host header"},
		{"files.test:8443", "files.test", "/box/k", []string{"X-Forwarded-Port: 8443"}, ">http://files.test:8443/box/k<"},
		{"staging.test", "s3.test", "/box/k", []string{"X-Forwarded-Host: staging.test"}, "--s3-domain staging.test"},
		{"staging.test", "s3.test", "/box/k", []string{"Forwarded: host=staging.test"}, "--s3-domain staging.test"},
		{"other.localhost", "box.localhost", "/k", []string{"X-Forwarded-Host: other.localhost"}, "does not name the same bucket"},
		{"box.localhost", "inner:1", "/k", []string{"X-Forwarded-Host: box.localhost"}, "does not name the same bucket"},
	} {
		r := f.request("", "POST "+c.path+"?uploadId="+*u.id, list, c.added...)
		added := r.Header
		r.Header, r.Host = http.Header{}, c.signed
		r.URL.Scheme = "any" // so that the signer keeps a default port
		sign(r, keysOf("ann"), time.Now())
		r.URL.Scheme, r.Host = "http", c.arrives
		maps.Copy(r.Header, added)
		if got := f.send(r).body; !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %.400s", c, got)
		}
	}
	r := f.request("ann", "GET /box/k", "", "Via: a")
	r.Header.Del("Via")
	equal(t, strings.Contains(f.send(r).body, "was signed but did not arrive"), true)
}

// signV2 gives the query of a URL that ann has presigned with version 2. Any x-amz-
// headers precede the resource, each on a line.
func signV2(method, resource string, validFor time.Duration) string {
	expires := time.Now().Add(validFor).Unix()
	mac := hmac.New(sha1.New, []byte("ann-secret"))
	_, _ = fmt.Fprintf(mac, "%s\n\n\n%d\n%s", method, expires, resource) // a hash cannot fail
	return fmt.Sprintf("?AWSAccessKeyId=ann&Expires=%d&Signature=%s", expires, url.QueryEscape(base64.StdEncoding.EncodeToString(mac.Sum(nil))))
}

func TestURLsPresignedWithVersion2(t *testing.T) {
	f := start(t)
	try := func(line string, headers ...string) string { return f.send(f.request("", line, "", headers...)).code }
	put, get := signV2("PUT", "/box/a%20b", time.Hour), signV2("GET", "/box/a%20b", time.Hour)
	equal(t, try("PUT /box/a%20b"+put), "OK")
	equal(t, try("GET /box/a%20b"+get), "OK")
	equal(t, try("GET /box/a%20b"+put), "SignatureDoesNotMatch")
	equal(t, try("GET /box/a%20b"+get, headerCopyTags+": true"), "SignatureDoesNotMatch")
	equal(t, try("GET /box/other"+get), "SignatureDoesNotMatch")
	equal(t, try("GET /box/a%20b"+get+"&attributes"), "SignatureDoesNotMatch")
	equal(t, try("PUT /box/a%20b"+put+"&x-amz-acl=public-read"), "SignatureDoesNotMatch")
	equal(t, try("PUT /box/a%20b"+put, "X-Amz-Acl: public-read"), "SignatureDoesNotMatch")
	equal(t, try("GET /box/a%20b"+signV2("GET", "/box/a%20b", -time.Minute)), "AccessDenied")
	equal(t, try("GET /box/a%20b"+signV2("GET", "/box/a%20b", 365*24*time.Hour)), "OK")
	equal(t, try("GET /box/a%20b"+get+"&utm_source=mail", "X-Amz-Cf-Id: 1", "X-Amz-User-Agent: browser"), "OK")
	list := signV2("GET", "/box/", time.Hour)
	equal(t, try("GET /box"+list+"&list-type=2&prefix=a"), "OK")
	equal(t, try("GET /box"+list+"&versions"), "SignatureDoesNotMatch")
	equal(t, try("GET /box/a%20b"+list), "SignatureDoesNotMatch")

	// What the signature does not cover is not stored from the query.
	equal(t, try("PUT /box/a%20b"+put+"&Content-Type=text/html"), "SignatureDoesNotMatch")
	added := f.send(f.request("", "PUT /box/a%20b"+put+"&Content-Disposition=attachment", ""))
	equal(t, added.code, "OK")
	equal(t, strings.Contains(added.header.Get("Warning"), "Content-Disposition was not stored"), true)
	equal(t, f.head("a b").ContentDisposition, nil)
	equal(t, try("PUT /box/a%20b"+put+"&If-None-Match=*"), "PreconditionFailed")

	versioned := signV2("GET", "/box/a%20b?response-content-type=x&versionId=null", time.Hour)
	equal(t, try("GET /box/a%20b"+versioned+"&response-content-type=x&versionId=null"), "OK")
	equal(t, try("GET /box/a%20b"+versioned+"&response-content-type=x%26versionId%3Dnull"), "SignatureDoesNotMatch")
}

func TestWhatVersion2SignsCannotBeTakenAway(t *testing.T) {
	f := start(t)
	f.put("k", "old")
	try := func(line, body string) string { return f.send(f.request("", line, body)).code }

	put := "PUT /box/k" + signV2("PUT", "x-amz-checksum-crc32:NhCmhg==\nx-amz-sdk-checksum-algorithm:CRC32\n/box/k", time.Hour) +
		"&x-amz-sdk-checksum-algorithm=CRC32&x-amz-checksum-crc32=NhCmhg%3D%3D"
	equal(t, try(put, "hello"), "OK")
	equal(t, try(put, "other"), "BadDigest")
	for range 100 { // the server meets the two spellings in a random order
		try(put+"&X-Amz-Checksum-Crc32=AAAAAA%3D%3D", "other")
	}
	equal(t, f.get("k"), "hello")

	get := "GET /box/k" + signV2("GET", "/box/k?response-cache-control=a&response-content-disposition=attachment", time.Hour)
	equal(t, try(get+"&response-cache-control=a&response-content-disposition=attachment", ""), "OK")
	equal(t, try(get+"&response-cache-control=a%26response-content-disposition%3Dattachment", ""), "SignatureDoesNotMatch")

	attributes := "GET /box/k" + signV2("GET", "x-amz-object-attributes:ETag\n/box/k", time.Hour) + "&x-amz-object-attributes=ETag"
	equal(t, try(attributes+"&attributes", ""), "OK")
	equal(t, try(attributes, ""), "SignatureDoesNotMatch")
}
