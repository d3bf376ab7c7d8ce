package s3api

import (
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

func TestCopy(t *testing.T) {
	f := start(t)
	testCopies(t, f, f)
}

func TestCopyFromAnotherServer(t *testing.T) {
	a, b := startPair(t)
	testCopies(t, a, b)
}

// testCopies copies into box, which f owns, from a bucket that other owns.
func testCopies(t *testing.T, f, other *fixture) {
	other.createBucket("from")
	equal(t, other.do("PUT /from?versioning", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>").code, "OK")
	data := randomText(minPartBytes + 10)
	in := putInput("a b//+%", data)
	in.Bucket, in.ContentType, in.ContentEncoding, in.Metadata = new("from"), new("a/b"), new("gzip"), map[string]string{"m": "1"}
	in.Tagging, in.ChecksumAlgorithm, in.StorageClass = new("t=a%26b"), "SHA256", "REDUCED_REDUNDANCY"
	put := must(other.PutObject(ctx, in))
	source := "from/a%20b//%2B%25"

	copied := must(f.CopyObject(ctx, &s3.CopyObjectInput{Bucket: box, Key: new("k"), CopySource: &source, Metadata: map[string]string{"m": "ignored"}}))
	equal(t, copied.CopyObjectResult.ETag, put.ETag)
	equal(t, copied.CopySourceVersionId, put.VersionId)
	equal(t, f.get("k"), data)
	got := f.head("k")
	equal(t, []any{got.ContentType, got.ContentEncoding, got.Metadata, got.ChecksumSHA256, got.StorageClass},
		[]any{in.ContentType, in.ContentEncoding, in.Metadata, put.ChecksumSHA256, types.StorageClass("")})
	equal(t, f.tags("box", "k"), []string{"t=a&b"})

	try := func(from string, headers ...string) string {
		return f.do("PUT /box/k", "", append(headers, headerCopySource+": "+from)...).code
	}
	equal(t, try(source, headerMetadataDirective+": REPLACE", "X-Amz-Meta-N: 2", headerTaggingDirective+": REPLACE", headerTagging+": u=2"), "OK")
	equal(t, f.head("k").Metadata, map[string]string{"n": "2"})
	equal(t, f.tags("box", "k"), []string{"u=2"})

	equal(t, try(source+"?versionId="+*put.VersionId, "X-Amz-Copy-Source-If-Match: "+*put.ETag), "OK")
	equal(t, try(source, `X-Amz-Copy-Source-If-Match: "other"`), "PreconditionFailed")
	equal(t, try(source, "X-Amz-Copy-Source-If-None-Match: "+*put.ETag), "PreconditionFailed")
	equal(t, try(source, "If-None-Match: *"), "PreconditionFailed")
	equal(t, try(source, headerSourceOwner+": bob"), "AccessDenied")
	equal(t, try(source, headerCopyRange+": bytes=0-1"), "InvalidArgument")
	equal(t, try(source, headerMetadataDirective+": MERGE"), "InvalidArgument")
	equal(t, try("from/absent"), "NoSuchKey")
	equal(t, try("absent/k"), "NoSuchBucket")
	equal(t, try("from"), "InvalidArgument")
	equal(t, try("box/k"), "InvalidRequest")
	equal(t, try("box/k", headerMetadataDirective+": REPLACE"), "OK")
	equal(t, f.do("PUT /box/k", "body", headerCopySource+": "+source).code, "InvalidRequest")

	// In a source, + is a space.
	for _, key := range []string{"a b", "a+b"} {
		must(other.PutObject(ctx, &s3.PutObjectInput{Bucket: new("from"), Key: &key, Body: strings.NewReader(key), WebsiteRedirectLocation: new("/")}))
	}
	for from, want := range map[string]string{"from/a+b": "a b", "/from/a%20b": "a b", "from%2Fa%2Bb": "a+b"} {
		equal(t, try(from), "OK")
		equal(t, f.get("k"), want)
		part := must(f.UploadPartCopy(ctx, &s3.UploadPartCopyInput{Bucket: box, Key: new("k"), UploadId: f.begin("k", "", "").id, PartNumber: new(int32(1)), CopySource: &from}))
		equal(t, part.CopyPartResult.ETag, f.head("k").ETag)
	}
	equal(t, f.head("k").WebsiteRedirectLocation, nil)
	equal(t, try("from/a+b", headerRedirect+": /new"), "OK")
	equal(t, f.head("k").WebsiteRedirectLocation, new("/new"))

	// An error describes the source, not the destination.
	details := func(from string, headers ...string) string {
		return f.do("PUT /box/k", "", append(headers, headerCopySource+": "+from)...).details()
	}
	equal(t, details("from/no+such"), "NoSuchKey Key=no such")
	equal(t, details("absent/k"), "NoSuchBucket BucketName=absent")
	equal(t, details("from/k?versionId=00000000000000ff"), "NoSuchVersion Key=k VersionId=00000000000000ff")
	for name, value := range map[string]string{
		"If-Match": "x", "If-None-Match": "*", "If-Unmodified-Since": "Mon, 01 Jan 2001 00:00:00 GMT", "If-Modified-Since": httpTime(time.Now().Add(time.Hour)),
	} {
		equal(t, details(source, copyConditionPrefix+name+": "+value), "PreconditionFailed Condition=x-amz-copy-source-"+name)
	}

	// It is the caller who must be able to read the source.
	equal(t, f.do("PUT /box?acl", "", "X-Amz-Acl: public-read-write").code, "OK")
	for _, user := range []string{"bob", ""} {
		equal(t, f.send(f.request(user, "PUT /box/stolen", "", headerCopySource+": "+source)).code, "AccessDenied")
	}

	u := f.begin("parts", "CRC32C", "FULL_OBJECT")
	copyPart := func(number int32, span string) (*s3.UploadPartCopyOutput, error) {
		return f.UploadPartCopy(ctx, &s3.UploadPartCopyInput{Bucket: box, Key: u.key, UploadId: u.id, PartNumber: &number, CopySource: &source, CopySourceRange: &span})
	}
	equal(t, code(copyPart(1, "bytes=5-5242890")), "InvalidRange")
	equal(t, code(copyPart(1, "bytes=9223372036854775807-9223372036854775807")), "InvalidRange")
	equal(t, code(copyPart(1, "bytes=5-")), "InvalidArgument")
	must(u.complete([]types.CompletedPart{
		{PartNumber: new(int32(1)), ETag: must(copyPart(1, "bytes=10-5242889")).CopyPartResult.ETag},
		{PartNumber: new(int32(2)), ETag: must(copyPart(2, "bytes=0-9")).CopyPartResult.ETag},
	}))
	equal(t, f.get("parts"), strings.Join([]string{data[10:], data[:10]}, ""))
}
