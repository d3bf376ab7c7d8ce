package s3api

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"testing"
)

// allowed says who may use each operation. Ann owns the bucket, the object and the upload.
// Bob has READ on the first two, cat has WRITE on the bucket, and dan has nothing.
var allowed = map[string]string{
	"PUT /box/k?uploadId": "ann", "PUT /box/k?uploadId copy": "ann", "GET /box/k?uploadId": "ann",
	"POST /box/k?uploadId": "ann", "DELETE /box/k?uploadId": "ann", "POST /box/k?uploads": "ann cat",
	"PUT /box/k?acl": "ann", "GET /box/k?acl": "ann", "PUT /box/k? copy": "ann",
	"PUT /box/k?tagging": "ann cat", "DELETE /box/k?tagging": "ann cat", "PUT /box/k?": "ann cat", "DELETE /box/k?": "ann cat",
	"GET /box/k?tagging": "ann bob", "GET /box/k?attributes": "ann bob", "GET /box/k?": "ann bob", "HEAD /box/k?": "ann bob",
	"GET /box/k?retention": "ann bob", "GET /box/k?legal-hold": "ann bob",
	"PUT /box?acl": "ann", "PUT /box?tagging": "ann", "PUT /box?versioning": "ann", "PUT /box?": "ann", "DELETE /box?": "ann",
	"GET /box?acl": "ann", "GET /box?tagging": "ann", "GET /box?versioning": "ann", "DELETE /box?tagging": "ann",
	"GET /box?versions": "ann bob", "GET /box?uploads": "ann bob", "GET /box?list-type": "ann bob", "GET /box?": "ann bob", "HEAD /box?": "ann bob",
	"POST /box?delete": "ann cat", "GET /box?location": "ann bob cat dan nobody", "GET /?": "ann bob cat dan",
}

func TestWhoMayUseEachOperation(t *testing.T) {
	allowed := maps.Clone(allowed)
	for _, op := range settingOperations() {
		allowed[op.method+" /box?"+op.selector] = "ann"
	}
	equal(t, len(allowed), len(operations))
	for _, op := range operations {
		line := op.method + " /" + map[level]string{onBucket: "box", onObject: "box/k"}[op.level] + "?" + op.selector
		name, headers, body := line, []string{headerAttributes + ": ETag"}, ""
		if op.copies {
			name, headers = name+" copy", []string{headerCopySource + ": box/k"}
		}
		f := start(t)
		f.put("k", "secret", withHeader("X-Amz-Grant-Read", "id=bob"))
		equal(t, f.do("PUT /box?acl", "", "X-Amz-Grant-Read: id=bob", "X-Amz-Grant-Write: id=cat").code, "OK")
		if op.selector == "uploadId" {
			line += "=" + *f.begin("k", "", "").id + map[string]string{"PUT": "&partNumber=1"}[op.method]
			body = map[string]string{"POST": "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber></Part></CompleteMultipartUpload>"}[op.method]
		}
		var got []string
		for _, user := range []string{"", "dan", "bob", "cat", "ann"} {
			if a := f.send(f.request(user, line, body, headers...)); a.code != "BucketAlreadyExists" && a.status != 403 {
				got = append(got, cmp.Or(user, "nobody"))
			}
		}
		if slices.Sort(got); strings.Join(got, " ") != allowed[name] {
			t.Errorf("%s is open to %q, want %q", name, got, allowed[name])
		}
	}
}

func TestADeletionSparesANewBucketOfTheSameName(t *testing.T) {
	var stale Bucket
	f := startWith(t, setup{wrap: withFault(func(b Bucket, err error) (Bucket, error) {
		if stale != nil {
			return stale, nil
		}
		return b, err
	})})
	old := must(f.catalog.Bucket(ctx, "box"))
	check(f.catalog.DeleteBucket(ctx, "box"))
	equal(t, f.send(f.request("bob", "PUT /box", "")).code, "OK")
	stale = old // as if ann's request had found it just before
	equal(t, f.do("DELETE /box", "").code, "NoSuchBucket")
	equal(t, must(f.catalog.Status(ctx, "box")).Owner, "bob")
}
