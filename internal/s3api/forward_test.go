package s3api

import (
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/objstore"
)

// startPair starts two servers on one store. The first owns box.
func startPair(t *testing.T) (a, b *fixture) {
	store := mem.New(1)
	member := func(id string) *fixture {
		return serve(t, setup{}, func(address string) *cluster.Node {
			return must(cluster.Join(store.Shared(), cluster.Server{ID: id, S3: address}, cluster.DefaultLease, slog.New(slog.DiscardHandler)))
		})
	}
	a, b = member("a"), member("b")
	a.createBucket("box")
	return a, b
}

func TestAnyServerAnswersForAnyBucket(t *testing.T) {
	owner, f := startPair(t)
	equal(t, f.bucketNames(f.Client), []string{"box"})
	equal(t, code(f.as("bob").CreateBucket(ctx, &s3.CreateBucketInput{Bucket: box})), "BucketAlreadyExists")

	data := randomText(3 << 20) // enough for the SDK to send Expect: 100-continue
	for _, key := range []string{"a//b", "../x", "a+b c", "100%", "a;b"} {
		f.put(key, data, withHeader("X-Amz-Meta-One", "1"), withHeader("X-Forwarded-For", "signed"))
		equal(t, owner.get(key), data)
		equal(t, f.get(key), data)
		equal(t, f.listV2(s3.ListObjectsV2Input{Prefix: &key}), []string{key})
	}
	f.put("hosted", "", func(o *s3.Options) { o.BaseEndpoint, o.UsePathStyle = new("http://localhost:1"), false })
	equal(t, owner.get("hosted"), "")
	equal(t, f.send(f.signedChunkedPut("/box/chunked", data, "end")).code, "OK")
	equal(t, f.follow(must(s3.NewPresignClient(f.Client).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: box, Key: new("chunked")})), "").body, data+"end")
	u := f.begin("parts", "", "")
	must(u.complete([]types.CompletedPart{u.part(1, "part")}))
	equal(t, owner.get("parts"), "part")
	equal(t, f.do("PUT /box/asked", data, "Expect: 100-continue").code, "OK")
	equal(t, f.get("absent"), "NoSuchKey")

	text := f.sendAllBut(f.request("ann", "HEAD /box/a//b", "", "Connection: close"), 0).text()
	for _, line := range []string{"\r\nx-amz-meta-one: 1\r\n", "\r\nETag: ", "\r\nContent-Length: 3145728\r\n", headerRequestID} {
		equal(t, strings.Count(text, line), 1)
	}

	cut := f.sendAllBut(f.request("ann", "PUT /box/parts", data), 1)
	check(cut.CloseWrite())
	equal(t, cut.answer().code, "IncompleteBody")
	owner.awaitRequests(0)
	equal(t, owner.get("parts"), "part")
	equal(t, must(f.catalog.Status(ctx, "box")).Here, false)

	owner.server.Close()
	equal(t, f.get("parts"), "ServiceUnavailable")
}

func TestForwardingDoesNotLoop(t *testing.T) {
	var self atomic.Pointer[string]
	var lookups atomic.Int32
	f := startWith(t, setup{wrap: withFault(func(b Bucket, err error) (Bucket, error) {
		if self.Load() == nil {
			return b, err
		}
		lookups.Add(1)
		return nil, &objstore.ElsewhereError{Address: *self.Load()}
	})})
	self.Store(new(f.server.Listener.Addr().String()))
	equal(t, f.get("k"), "ServiceUnavailable")
	equal(t, lookups.Load(), 2)
}
