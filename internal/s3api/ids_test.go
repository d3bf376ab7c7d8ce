package s3api

import (
	"encoding/base64"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

func expectNoNumber(t *testing.T, id string) {
	t.Helper()
	_, floatErr := strconv.ParseFloat(id, 64)
	if _, intErr := strconv.ParseInt(id, 0, 64); floatErr == nil || intErr == nil || id == "" {
		t.Errorf("the ID %q is empty or looks like a number", id)
	}
}

func TestNoIDLooksLikeANumber(t *testing.T) {
	f := start(t)
	equal(t, f.do("PUT /box?versioning", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>").code, "OK")
	u, version := f.begin("parts", "", ""), *f.put("k", "first").VersionId
	expectNoNumber(t, *u.id)
	expectNoNumber(t, version)
	for range 20000 {
		expectNoNumber(t, newRequestID())
	}

	// IDs that were given out without a prefix name the same things.
	f.put("k", "second")
	equal(t, f.do("GET /box/k?versionId="+version[1:], "").body, "first")
	u.id = new((*u.id)[1:])
	must(u.complete([]types.CompletedPart{u.part(1, "part")}))
	equal(t, f.get("parts"), "part")

	const digits = "1400" // the base64 of a key
	key := string(must(base64.RawURLEncoding.DecodeString(digits)))
	f.put(key, "")
	f.put(key+"z", "")
	token := must(f.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: box, Prefix: &key, MaxKeys: new(int32(1))})).NextContinuationToken
	expectNoNumber(t, *token)
	for _, token := range []string{*token, digits} {
		equal(t, *must(f.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: box, ContinuationToken: &token})).Contents[0].Key, key+"z")
	}

	f.createBucket("007")
	token = must(f.ListBuckets(ctx, &s3.ListBucketsInput{MaxBuckets: new(int32(1))})).ContinuationToken
	expectNoNumber(t, *token)
	for _, token := range []string{*token, "007"} {
		equal(t, *must(f.ListBuckets(ctx, &s3.ListBucketsInput{ContinuationToken: &token})).Buckets[0].Name, "box")
	}
}

func TestAUserWhoseNameIsANumber(t *testing.T) {
	for name := range strings.FieldsSeq("1 007 1e5 1e-5 1.50 0x1f") {
		expectNoNumber(t, formatUserID(name))
		equal(t, parseUserID(formatUserID(name)), name)
	}
	f := start(t)
	bond, bucket := f.as("007"), new("secret")
	must(bond.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: bucket}))
	acl := must(bond.GetBucketAcl(ctx, &s3.GetBucketAclInput{Bucket: bucket}))
	expectNoNumber(t, *acl.Owner.ID)
	equal(t, acl.Grants[0].Grantee.ID, acl.Owner.ID)
	for _, id := range []string{*acl.Owner.ID, "007"} {
		equal(t, code(bond.HeadBucket(ctx, &s3.HeadBucketInput{Bucket: bucket, ExpectedBucketOwner: &id})), "OK")
		f.put(id, "shared", withHeader("X-Amz-Grant-Read", "id="+id))
		equal(t, content(bond.GetObject(ctx, &s3.GetObjectInput{Bucket: box, Key: &id})), "shared")
	}
}
