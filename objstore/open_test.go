package objstore

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestOpenHasItsDirectoryUntilClose(t *testing.T) {
	dir := t.TempDir()
	for _, options := range []Options{{SpaceRatio: 0.5}, {UploadExpiry: -1}, {ScrubRate: -1}, {BufferBytes: -1}, {BufferBytes: 512 << 10}} {
		if _, err := Open(dir, options); !errors.Is(err, fs.ErrInvalid) {
			t.Fatalf("%+v gave %v", options, err)
		}
	}
	c, err := Open(dir, Options{})
	must(t, err)
	put(t, create(t, c, BucketInfo{Name: "b"}), "k", []byte("data"))
	if _, err := Open(dir, Options{}); err == nil {
		t.Fatal("the directory was opened twice")
	}
	must(t, errors.Join(c.Close(), c.Close()))
	c, err = Open(dir, Options{})
	must(t, err)
	expect(t, find(t, c, "b"), "k", []byte("data"))
	must(t, c.Close())
}

func TestNewBodyTakesExactlyItsSize(t *testing.T) {
	_, c, _ := fresh(t)
	b := create(t, c, BucketInfo{Name: "hashed", ContentAddressed: true})
	key := fmt.Sprintf("%x", sha256.Sum256([]byte("data")))
	for range 2 { // the second time, the content is only hashed
		_, err := b.Put(background, key, NewBody(strings.NewReader("dat"), 4), Attributes{}, nil)
		wantError(t, err, io.ErrUnexpectedEOF)
		from := strings.NewReader("data and more")
		info, err := b.Put(background, key, NewBody(from, 4), Attributes{}, nil)
		if must(t, err); info.ETag != bodyOf([]byte("data")).etag || from.Len() != len(" and more") {
			t.Fatalf("got %+v, and %d bytes are unread", info, from.Len())
		}
		expect(t, b, key, []byte("data"))
	}
}

// A program has no S3 front end to refuse these for it.
func TestWhatARecordCannotHoldIsRefused(t *testing.T) {
	_, c, _ := fresh(t)
	b := create(t, c, BucketInfo{Name: "versions", Versioning: VersioningEnabled})
	id, _ := startUpload(t, b, "k")
	long, huge := strings.Repeat("x", maxKeyBytes+1), Checksum{Sum: make([]byte, maxChecksumBytes+1)}
	summed := bodyOf(nil)
	summed.checksum = huge
	second := func(_ any, err error) error { return err }
	for what, err := range map[string]error{
		"bucket name":     c.CreateBucket(background, BucketInfo{Name: "a/b"}),
		"replicas":        c.CreateBucket(background, BucketInfo{Name: "c", Replicas: -1}),
		"versioning":      c.CreateBucket(background, BucketInfo{Name: "c", Versioning: 3}),
		"bucket's owner":  c.CreateBucket(background, BucketInfo{Name: "c", Owner: long}),
		"owner not UTF-8": c.CreateBucket(background, BucketInfo{Name: "c", Owner: "\xff"}),
		"empty key":       second(b.Put(background, "", bodyOf(nil), Attributes{}, nil)),
		"long key":        second(b.Put(background, long, bodyOf(nil), Attributes{}, nil)),
		"owner":           second(b.Put(background, "k", bodyOf(nil), Attributes{Owner: long}, nil)),
		"size":            second(b.Put(background, "k", NewBody(nil, -1), Attributes{}, nil)),
		"marker's key":    second(b.Delete(background, []Deletion{{Key: "k"}, {Key: ""}})),
		"marker's owner":  second(b.Delete(background, []Deletion{{Key: "k", Owner: long}})),
		"upload checksum": second(b.CreateUpload(background, Upload{Key: "k", Checksum: huge})),
		"part checksum":   second(b.PutPart(background, "k", id, 1, summed)),
		"object checksum": second(b.CompleteUpload(background, "k", id, Completion{Checksum: huge})),
	} {
		if !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%s: got %v", what, err)
		}
	}
	if got := stateOf(t, b); len(got) != 2 {
		t.Fatalf("the bucket holds %q, want its settings and one upload", got)
	}
	audit(t, b)
}

func TestAnAbandonedConfigureLeavesTheTagsAlone(t *testing.T) {
	b := create(t, open(t, mem.New(1), tiny), BucketInfo{Name: "b", Tags: []Pair{{"n", "old"}}, ACL: []Grant{{Grantee: "ann"}}})
	wantError(t, b.Configure(background, func(info *BucketInfo) error {
		info.Tags[0].Value, info.ACL[0].Grantee = "new", "bob"
		return errRefused
	}), errRefused)
	if got := b.Info(); got.Tags[0].Value != "old" || got.ACL[0].Grantee != "ann" {
		t.Fatalf("got %+v", got)
	}
}

// S3 answers ErrUnavailable with 503 and does not log it, so a fault of the store must not be one.
func TestAFaultOfTheStoreIsNotCalledUnavailable(t *testing.T) {
	s, c, b := fresh(t)
	put(t, b, "k", []byte("data"))
	must(t, c.Close())
	c = open(t, s, tiny)
	s.SetHook(func(o mem.Op) error {
		if strings.HasSuffix(o.Path, ".data") || (strings.Contains(o.Path, "/new/") && o.Kind == "sync") {
			return errInjected
		}
		return nil
	})
	_, opening := c.Bucket(background, "b")
	for _, err := range []error{opening, c.CreateBucket(background, BucketInfo{Name: "new"})} {
		if !errors.Is(err, errInjected) || errors.Is(err, ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	}
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "own" {
			return errInjected
		}
		return nil
	})
	_, opening = c.Bucket(background, "b")
	wantError(t, opening, ErrUnavailable)
	wantError(t, c.CreateBucket(background, BucketInfo{Name: "other"}), ErrUnavailable)
}
