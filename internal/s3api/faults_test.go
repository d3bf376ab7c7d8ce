package s3api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/varve-storage/varve/objstore"
)

func TestBadUploadsLeaveTheOldObject(t *testing.T) {
	f := start(t)
	f.put("k", "old")
	for _, size := range []int{10, 3 << 20} {
		data := randomText(size)
		equal(t, f.do("PUT /box/k", data, "Content-Md5: 1B2M2Y8AsgTpgAmY7PhCfg==").code, "BadDigest")
		equal(t, f.do("PUT /box/k", data, headerContentSHA256+": "+emptySHA256).code, "XAmzContentSHA256Mismatch")
		cut := f.sendAllBut(f.request("ann", "PUT /box/k", data), 1)
		check(cut.CloseWrite())
		equal(t, cut.answer().code, "IncompleteBody")
	}
	for headers, want := range map[string]string{
		"Content-Md5: short":             "InvalidDigest",
		headerContentSHA256 + ": 00":     "InvalidArgument",
		headerDecodedLength + ": 3":      "InvalidRequest",
		headerStorageClass + ": GLACIER": "InvalidStorageClass",
		headerTagging + ": a=1&a=2":      "InvalidTag",

		"X-Amz-Checksum-Crc32: AAAAAA==|X-Amz-Checksum-Crc32c: AAAAAA==":                       "InvalidRequest",
		"X-Amz-Meta-A: " + strings.Repeat("a", maxUserMetadataBytes):                           "MetadataTooLarge",
		"Cache-Control: " + strings.Repeat("a", maxStoredHeaderBytes):                          "MetadataTooLarge",
		headerContentSHA256 + ": " + unsignedWithTrailer:                                       "MissingContentLength",
		headerContentSHA256 + ": " + signedChunks + "|" + headerDecodedLength + ": 5368709121": "EntityTooLarge",
	} {
		equal(t, f.do("PUT /box/k", "new", strings.Split(headers, "|")...).code, want)
	}
	unsized := f.request("", "PUT /box/k", "new")
	unsized.ContentLength = -1
	sign(unsized, keysOf("ann"), time.Now())
	equal(t, f.send(unsized).code, "MissingContentLength")
	equal(t, f.do("PUT /box/"+strings.Repeat("k", maxKeyBytes+1), "new").code, "KeyTooLongError")
	equal(t, f.do("PUT /box/%FF", "new").code, "InvalidURI")

	equal(t, f.get("k"), "old")
	equal(t, f.liveBytes(), 3)
}

func TestAClientThatIsStillSendingHearsTheRefusal(t *testing.T) {
	owner, other := startPair(t)
	data := randomText(8 << 20)
	for _, f := range []*fixture{owner, other} {
		for range 10 {
			equal(t, code(f.as("bob").PutObject(ctx, putInput("k", data))), "AccessDenied")
		}
		// Some clients read nothing until they have sent it all.
		equal(t, f.sendAllBut(f.request("bob", "PUT /box/k", data), 0).answer().code, "AccessDenied")
		// One that asks first is not told to continue.
		equal(t, f.sendAllBut(f.request("bob", "PUT /box/k", data, "Expect: 100-continue"), len(data)).answer().code, "AccessDenied")
	}
}

func TestDocumentsAreBounded(t *testing.T) {
	f := start(t)
	f.put("k", "old")
	const item = "<Object><Key>k</Key></Object>"
	for body, want := range map[string]string{
		"":                            "MalformedXML",
		"<Delete>" + item:             "MalformedXML",
		"<Other>" + item + "</Other>": "MalformedXML",

		"<Delete>" + strings.Repeat(item, maxKeysPerDelete+1) + "</Delete>":              "MalformedXML",
		"<Delete>" + item + strings.Repeat("<a/>", 2*maxElements) + "</Delete>":          "MalformedXML",
		`<!DOCTYPE d [<!ENTITY e "k">]><Delete><Object><Key>&e;</Key></Object></Delete>`: "MalformedXML",
	} {
		equal(t, f.do("POST /box?delete", body).code, want)
	}
	huge := "<Tagging><TagSet/>" + strings.Repeat(" ", maxSettingsBytes) + "</Tagging>"
	equal(t, f.do("PUT /box/k?tagging", huge).code, "MaxMessageLengthExceeded")
	unsized := f.request("", "PUT /box/k?tagging", huge)
	unsized.ContentLength = -1
	sign(unsized, keysOf("ann"), time.Now())
	equal(t, f.send(unsized).code, "MaxMessageLengthExceeded")
	equal(t, f.get("k"), "old")
}

func TestStalledClientsAreDropped(t *testing.T) {
	f := startWith(t, setup{Config: Config{StallTimeout: time.Second}})
	data := randomText(32 << 20) // more than the sockets hold
	f.put("k", data)

	silent := f.sendAllBut(f.request("ann", "PUT /box/k", "new"), 1)
	refused := f.sendAllBut(f.request("bob", "PUT /box/k", "new"), 1)
	deaf := f.sendAllBut(f.request("ann", "GET /box/k", ""), 0)
	trickle := f.sendAllBut(f.request("ann", "PUT /box/k", randomText(1000)), 1000)
	var trickling sync.WaitGroup
	trickling.Go(func() {
		for _, b := range trickle.rest {
			if _, err := trickle.Write([]byte{b}); err != nil {
				return
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
	equal(t, silent.answer().code, "RequestTimeout")
	equal(t, refused.answer().code, "AccessDenied")
	f.awaitRequests(0)
	check(trickle.Close())
	trickling.Wait()
	equal(t, len(deaf.text()) < len(data), true)
	equal(t, f.get("k"), data)
}

func TestRequestsInProgressAreBounded(t *testing.T) {
	f := startWith(t, setup{Config: Config{MaxRequests: 1}})
	f.awaitRequests(0)
	held := f.sendAllBut(f.request("ann", "PUT /box/k", "new"), 1)
	f.awaitRequests(1)
	equal(t, f.get("k"), "SlowDown")
	must(held.Write(held.rest))
	equal(t, held.answer().code, "OK")
	f.awaitRequests(0)
	equal(t, f.get("k"), "new")
}

func TestAFullStore(t *testing.T) {
	f := start(t)
	f.put("k", "old")
	f.store.SetCapacity(1 << 20)
	equal(t, code(f.PutObject(ctx, putInput("k", randomText(1<<20)))), "InsufficientStorage")
	equal(t, f.get("k"), "old")
}

// damagedBucket fails each read after so many bytes.
type damagedBucket struct {
	Bucket
	goodBytes int64
}

type damagedContent struct {
	objstore.Content
	goodBytes int64
}

func (b damagedBucket) Open(ctx context.Context, key string, version objstore.VersionID) (objstore.Object, objstore.Content, error) {
	object, content, err := b.Bucket.Open(ctx, key, version)
	return object, damagedContent{content, b.goodBytes}, err
}

func (c damagedContent) Section(offset, length int64) io.Reader {
	return io.MultiReader(io.LimitReader(c.Content.Section(offset, length), c.goodBytes), iotest.ErrReader(errors.New("damage in /some/file")))
}

func TestDamageIsNeverAWholeReply(t *testing.T) {
	var goodBytes atomic.Int64
	f := startWith(t, setup{wrap: withFault(func(b Bucket, err error) (Bucket, error) { return damagedBucket{b, goodBytes.Load()}, err })})
	f.put("k", randomText(1<<20))
	got := f.do("GET /box/k", "")
	equal(t, got.code, "InternalError")
	equal(t, strings.Contains(got.body, "/some/file"), false)

	goodBytes.Store(500_000)
	response := must(f.http.Do(f.request("ann", "GET /box/k", ""))) //nolint:bodyclose // must hides that it is closed below
	_, err := io.ReadAll(response.Body)
	check(response.Body.Close())
	equal(t, err, io.ErrUnexpectedEOF)

	equal(t, f.do("PUT /box/copy", "", headerCopySource+": box/k").code, "InternalError")
	equal(t, f.do("HEAD /box/copy", "").status, http.StatusNotFound)
}

func startPaused(t *testing.T, config Config, pause func()) *fixture {
	return startWith(t, setup{Config: config, wrap: withFault(func(b Bucket, err error) (Bucket, error) { return overtakenBucket{b, pause}, err })})
}

func TestASlowStoreIsNotAStalledClient(t *testing.T) {
	const stall = 500 * time.Millisecond
	f := startPaused(t, Config{StallTimeout: stall}, func() { time.Sleep(stall + stall/5) })
	etag := f.put("k", "content").ETag

	// A slow copy has sent its status by the time that it knows the outcome.
	in := &s3.CopyObjectInput{Bucket: box, Key: new("copy"), CopySource: new("box/k"), IfNoneMatch: new("*")}
	equal(t, must(f.CopyObject(ctx, in)).CopyObjectResult.ETag, etag)
	equal(t, code(f.CopyObject(ctx, in)), "PreconditionFailed")
	equal(t, f.do("PUT /box/copy", "", headerCopySource+": box/k", "If-None-Match: *").status, http.StatusOK)
}

func TestACopyOntoItselfUndoesNoWrite(t *testing.T) {
	var meanwhile atomic.Pointer[func()]
	f := startPaused(t, Config{}, func() {
		if write := meanwhile.Swap(nil); write != nil {
			(*write)()
		}
	})
	f.put("k", "old")
	meanwhile.Store(new(func() { f.put("k", "new") }))
	equal(t, f.do("PUT /box/k", "", headerCopySource+": box/k", headerMetadataDirective+": REPLACE").code, "ServiceUnavailable")
	equal(t, f.get("k"), "new")
}
