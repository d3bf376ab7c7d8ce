package s3api

import (
	"encoding/xml"
	"regexp"
	"strings"
	"testing"
	"time"
)

// details gives an error's code, and its further elements as NAME=VALUE.
func (a answer) details() string {
	var refusal errorDocument
	check(xml.Unmarshal([]byte(a.body), &refusal))
	text := refusal.Code
	for _, d := range refusal.Details {
		text += " " + d.XMLName.Local + "=" + d.Value
	}
	return text
}

func TestErrorsHaveAmazonsElements(t *testing.T) {
	f := start(t)
	f.put("k", "old")
	u := f.begin("k", "", "")
	etag, upload := strings.Trim(*u.part(1, "a").ETag, `"`), "POST /box/k?uploadId="+*u.id
	u.part(2, "a")
	parts := func(numbers ...string) string {
		text := "<CompleteMultipartUpload>"
		for _, number := range numbers {
			text += "<Part><PartNumber>" + number + "</PartNumber><ETag>" + etag + "</ETag></Part>"
		}
		return text + "</CompleteMultipartUpload>"
	}
	signedAs := func(user string, age time.Duration) answer {
		r := f.request("", "GET /box/k", "")
		keys := keysOf(user)
		keys.SecretAccessKey = "guess"
		sign(r, keys, time.Now().Add(-age))
		return f.send(r)
	}
	unsigned := f.request("ann", "PUT /box/k", "")
	unsigned.Header.Set("X-Amz-Meta-A", "1")
	for _, c := range []struct {
		got  answer
		want string
	}{
		{f.do("PUT /box/k", "", "If-None-Match: *"), "PreconditionFailed Condition=If-None-Match"},
		{f.do(upload, parts("1"), "If-None-Match: *"), "PreconditionFailed Condition=If-None-Match"},
		{f.do("PUT /box/k", "", "If-Match: x"), "PreconditionFailed Condition=If-Match"},
		{f.do("GET /box/k", "", "If-Match: x"), "PreconditionFailed Condition=If-Match"},
		{f.do("DELETE /box/k", "", "If-Match: x"), "PreconditionFailed Condition=If-Match"},
		{f.do("DELETE /box/k", "", headerIfMatchSize+": 9"), "PreconditionFailed Condition=x-amz-if-match-size"},
		{f.do("GET /box/k", "", "If-Unmodified-Since: Mon, 01 Jan 2001 00:00:00 GMT"), "PreconditionFailed Condition=If-Unmodified-Since"},
		{f.do("GET /box/a%3C%01", ""), "NoSuchKey Key=a<\uFFFD"},
		{f.do("GET /absent/k", ""), "NoSuchBucket BucketName=absent"},
		{f.do("DELETE /box", ""), "BucketNotEmpty BucketName=box"},
		{f.do("PUT /B", ""), "InvalidBucketName BucketName=B"},
		{f.do("GET /box?tagging", ""), "NoSuchTagSet BucketName=box"},
		{f.do("GET /box?cors", ""), "NoSuchCORSConfiguration BucketName=box"},
		{f.do("GET /box/k?versionId=v00000000000000ff", ""), "NoSuchVersion Key=k VersionId=v00000000000000ff"},
		{f.do("GET /box/k?versionId=x", ""), "InvalidArgument ArgumentName=versionId ArgumentValue=x"},
		{f.do("PUT /box/k", "", "X-Amz-Acl: x"), "InvalidArgument ArgumentName=x-amz-acl ArgumentValue=x"},
		{f.do("GET /box/k?uploadId=x", ""), "NoSuchUpload UploadId=x"},
		{f.do(upload, parts("3")), "InvalidPart PartNumber=3 ETag=" + etag + " UploadId=" + *u.id},
		{f.do(upload, parts("2", "1")), "InvalidPartOrder UploadId=" + *u.id},
		{f.do(upload, parts("1", "2")), "EntityTooSmall MinSizeAllowed=5242880 ProposedSize=1 PartNumber=1 ETag=" + etag},
		{f.do("GET /box/k", "", "Range: bytes=9-"), "InvalidRange RangeRequested=bytes=9- ActualObjectSize=3"},
		{f.do("GET /box/k?partNumber=2", ""), "InvalidPartNumber PartNumberRequested=2 ActualPartCount=1"},
		{f.do("GET /box/"+strings.Repeat("k", 1025), ""), "KeyTooLongError MaxSizeAllowed=1024 Size=1025"},
		{f.do("PUT /box/k", "", "X-Amz-Meta-A: "+strings.Repeat("a", 2048)), "MetadataTooLarge Size=2049 MaxSizeAllowed=2048"},
		{f.do("PUT /box/k", "", "X-Amz-Storage-Class: X"), "InvalidStorageClass StorageClassRequested=X"},
		{f.do("PUT /box/k", "", "X-Amz-Tagging: a=1;&a=2"), "InvalidTag TagKey=a"},
		{f.do("PUT /box/k", "", "Content-MD5: x"), "InvalidDigest Content-MD5=x"},
		{f.do("PUT /box/k", "a", "Content-MD5: AAAAAAAAAAAAAAAAAAAAAA=="), "BadDigest ExpectedDigest=0{32} CalculatedDigest=DMF1ucDxtqgxw5niaXcmYQ=="},
		{f.do("PUT /box/k", "a", headerContentSHA256+": "+emptySHA256), "XAmzContentSHA256Mismatch ClientComputedContentSHA256=e3b0.* S3ComputedContentSHA256=ca97.*"},
		{f.do("PUT /box/k", "", "X-Amz-Object-Lock-Mode: X"), "NotImplemented Header=x-amz-object-lock-mode"},
		{f.do("PATCH /box/k", ""), "MethodNotAllowed Method=PATCH ResourceType=OBJECT"},
		{f.send(unsigned), "AccessDenied HeadersNotSigned=x-amz-meta-a"},
		{f.send(f.request("", "GET /box/k?AWSAccessKeyId=ann&Expires=1", "")), "AccessDenied Expires=1970-01-01T00:00:01Z ServerTime=2.*Z"},
		{signedAs("eve", 0), "InvalidAccessKeyId AWSAccessKeyId=eve"},
		{signedAs("ann", time.Hour), "RequestTimeTooSkewed RequestTime=2.*Z ServerTime=2.*Z MaxAllowedSkewMilliseconds=900000"},
		{signedAs("ann", 0), "SignatureDoesNotMatch AWSAccessKeyId=ann StringToSign=AWS4.* StringToSignBytes=41 57 .* " +
			"SignatureProvided=[0-9a-f]{64} CanonicalRequest=GET\n/box/k\n.* CanonicalRequestBytes=47 45 .*"},
	} {
		if got := c.got.details(); !regexp.MustCompile("(?s)^" + c.want + "$").MatchString(got) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
