package s3api

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"time"
)

// signedParamsV2 are the parameters that every signer of version 2 covers. They include
// all that Varve acts on in a write. As in Amazon's S3, those of a listing are unsigned.
var signedParamsV2 = append(overrideParams(),
	"accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle", "location", "logging", "metrics",
	"notification", "partNumber", "policy", "replication", "requestPayment", "restore", "tagging", "torrent",
	"uploadId", "uploads", "versionId", "versioning", "versions", "website")

// authenticateQueryV2 accepts a URL presigned with version 2, which is still what boto3,
// version 1 of the aws CLI, s3cmd and the JavaScript SDK 2 make unless told otherwise.
func (r *request) authenticateQueryV2() error {
	expires, ok := parseCount(r.query.Get("Expires"))
	if !ok {
		return errAccessDenied.because("Expires must be a number of seconds since 1970.")
	} else if time.Now().Unix() > expires {
		return expired(time.Unix(expires, 0))
	}
	user, err := r.findUser(r.query.Get("AWSAccessKeyId"))
	if err != nil {
		return err
	}
	var texts []string
	for _, start := range []string{r.startToSignV2(isExtension), r.startToSignV2(mustBeSigned)} {
		for _, resource := range r.resourcesV2() {
			texts = append(texts, start+resource)
		}
	}
	claimed := r.query.Get("Signature")
	matches := slices.ContainsFunc(texts, func(text string) bool {
		mac := hmac.New(sha1.New, []byte(user.SecretKey))
		mac.Write([]byte(text))
		return hmac.Equal([]byte(base64.StdEncoding.EncodeToString(mac.Sum(nil))), []byte(claimed))
	})
	if !matches || r.dropsSignedParameterV2() {
		return errSignatureMismatch.
			because("The signature is wrong: check the secret key, and that Content-Type, Content-MD5 and the path are those that were signed.").
			ofSignature(user.AccessKey, texts[0], claimed)
	}
	r.user = user
	return nil
}

// dropsSignedParameterV2 recognizes a request that has the same string to sign as another,
// but lacks one of that request's parameters.
func (r *request) dropsSignedParameterV2() bool {
	for _, name := range overrides {
		// Values are signed unescaped, so one could swallow the next parameter.
		if value := r.query.Get(name); strings.Contains(value, "&response-") || strings.Contains(value, "&versionId=") {
			return true
		}
	}
	return r.asksForAttributes() && !r.query.Has("attributes")
}

// asksForAttributes reports whether the request has the header of GetObjectAttributes.
// Signers cover that header, but not the parameter that names the operation.
func (r *request) asksForAttributes() bool {
	return r.hasHeader(headerAttributes) || len(r.hoisted[headerAttributes]) > 0
}

// startToSignV2 gives the lines of the string to sign that precede the resource. A signer
// covers all its x-amz- headers, but those that Varve ignores may have been added since,
// so covers says which to include.
func (r *request) startToSignV2(covers func(header string) bool) string {
	sent := func(name string) string { return cmp.Or(r.header(name), r.hoisted.Get(name)) }
	lines := []string{r.in.Method, sent("Content-Md5"), sent("Content-Type"), r.query.Get("Expires")}
	extensions := map[string]string{}
	for name := range r.headers {
		if covers(name) && name != headerForwarded {
			extensions[strings.ToLower(name)] = r.header(name)
		}
	}
	for name, values := range r.query {
		if isExtension(name) {
			extensions[strings.ToLower(name)] = values[0]
		}
	}
	for _, name := range slices.Sorted(maps.Keys(extensions)) {
		lines = append(lines, name+":"+extensions[name])
	}
	return strings.Join(lines, "\n") + "\n"
}

// resourcesV2 gives the ways in which signers write what the request names. They differ
// on the slash after a bucket, and on the subresources that are newer than version 2.
func (r *request) resourcesV2() (resources []string) {
	paths := []string{r.in.URL.EscapedPath(), escapePath(r.in.URL.Path)}
	if bucket, ok := hostBucket(r.in.Host, r.Domains); ok {
		paths = []string{"/" + bucket + paths[0], "/" + bucket + paths[1]}
	}
	if r.level() == onBucket {
		paths = []string{"/" + r.bucketName + "/", "/" + r.bucketName}
	}
	fewest := signedParamsV2
	if !r.asksForAttributes() {
		fewest = append(slices.Clip(fewest), "attributes")
	}
	for _, signed := range [][]string{fewest, slices.Concat(fewest, subresources[r.level()])} {
		for _, path := range paths {
			resources = append(resources, path+r.queryToSignV2(signed))
		}
	}
	return resources
}

func (r *request) queryToSignV2(signed []string) (text string) {
	separator := "?"
	for _, name := range slices.Compact(slices.Sorted(slices.Values(signed))) {
		if !r.query.Has(name) {
			continue
		}
		text += separator + name
		if value := r.query.Get(name); value != "" || slices.Contains(overrides, name) {
			text += "=" + value
		}
		separator = "&"
	}
	return text
}
