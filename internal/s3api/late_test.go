package s3api

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/varve-storage/varve/internal/objectid"
	"github.com/varve-storage/varve/objstore"
)

// overtakenBucket calls overtake when a request has been let in, and has yet to commit.
type overtakenBucket struct {
	Bucket
	overtake func()
}

func (b overtakenBucket) Put(ctx context.Context, key string, body objstore.Body, a objstore.Attributes, c objstore.Condition) (objstore.ObjectInfo, error) {
	b.overtake()
	return b.Bucket.Put(ctx, key, body, a, c)
}

func (b overtakenBucket) Delete(ctx context.Context, deletions []objstore.Deletion) ([]objstore.Deleted, error) {
	b.overtake()
	return b.Bucket.Delete(ctx, deletions)
}

func (b overtakenBucket) CompleteUpload(ctx context.Context, key string, id objstore.UploadID, c objstore.Completion) (objstore.ObjectInfo, error) {
	b.overtake()
	return b.Bucket.CompleteUpload(ctx, key, id, c)
}

func (b overtakenBucket) Amend(ctx context.Context, key string, version objstore.VersionID, change func(*objstore.Object) error) error {
	b.overtake()
	return b.Bucket.Amend(ctx, key, version, change)
}

// startOvertaken has the object k, and cat as a writer. What is given to meanwhile
// overtakes the next change.
func startOvertaken(t *testing.T) (f *fixture, meanwhile func(func())) {
	var next atomic.Pointer[func()]
	overtake := func() {
		if change := next.Swap(nil); change != nil {
			(*change)()
		}
	}
	f = startWith(t, setup{wrap: withFault(func(b Bucket, err error) (Bucket, error) { return overtakenBucket{b, overtake}, err })})
	f.put("k", "old", withHeader("X-Amz-Grant-Read", "id=cat"))
	equal(t, f.do("PUT /box?acl", "", "X-Amz-Grant-Write: id=cat").code, "OK")
	return f, func(change func()) { next.Store(&change) }
}

func TestAWriteUnderWayEndsWithItsGrant(t *testing.T) {
	for name, write := range map[string]func(*fixture) answer{
		"put": func(f *fixture) answer { return f.send(f.request("cat", "PUT /box/k", "new")) },
		"copy": func(f *fixture) answer {
			return f.send(f.request("cat", "PUT /box/new", "", headerCopySource+": box/k"))
		},
		"delete": func(f *fixture) answer { return f.send(f.request("cat", "DELETE /box/k", "")) },
		"tag":    func(f *fixture) answer { return f.send(f.request("cat", "DELETE /box/k?tagging", "")) },
		"complete": func(f *fixture) answer {
			b := must(f.catalog.Bucket(ctx, "box"))
			id := must(b.CreateUpload(ctx, objstore.Upload{Key: "k", Attributes: objstore.Attributes{Owner: "cat"}}))
			path := "/box/k?uploadId=" + objectid.Format(id)
			etag := f.send(f.request("cat", "PUT "+path+"&partNumber=1", "new")).header.Get("ETag")
			return f.send(f.request("cat", "POST "+path,
				"<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>"+etag+"</ETag></Part></CompleteMultipartUpload>"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, meanwhile := startOvertaken(t)
			meanwhile(func() { f.do("PUT /box?acl", "", headerCannedACL+": private") })
			equal(t, write(f).code, "AccessDenied")
			equal(t, f.get("k"), "old")
		})
	}
}

func TestAWriterRemovesNoVersionOnceVersioningBegins(t *testing.T) {
	f, meanwhile := startOvertaken(t)
	meanwhile(func() { f.setVersioning(types.BucketVersioningStatusEnabled) })
	equal(t, f.send(f.request("cat", "DELETE /box/k?versionId=null", "")).code, "AccessDenied")
	equal(t, f.get("k"), "old")
}

func TestACopyOntoItselfUndoesNoWriteOfTheSameContent(t *testing.T) {
	f, meanwhile := startOvertaken(t)
	meanwhile(func() { f.put("k", "old", withHeader("X-Amz-Meta-Note", "new")) })
	equal(t, f.do("PUT /box/k", "", headerCopySource+": box/k", headerTaggingDirective+": REPLACE").code, "ServiceUnavailable")
	equal(t, f.head("k").Metadata["note"], "new")
}
