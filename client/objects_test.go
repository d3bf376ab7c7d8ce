package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/objstore"
)

const partBytes = 8 << 20

func serveBucket(t *testing.T) (*client.Client, *objstore.Catalog) {
	c, buckets := serve(t)
	_, err := c.CreateBucket(t.Context(), client.BucketSpec{Name: "pics"})
	must(t, err)
	return c, buckets
}

func expectContent(t *testing.T, c *client.Client, key string, want []byte) {
	t.Helper()
	_, content, err := c.GetObject(t.Context(), "pics", key)
	must(t, err)
	got, err := io.ReadAll(content)
	if must(t, errors.Join(err, content.Close())); !bytes.Equal(got, want) {
		t.Errorf("%q has %d bytes, which are not the %d that were put", key, len(got), len(want))
	}
}

func TestPutAtTheEdgesOfParts(t *testing.T) {
	c, _ := serveBucket(t)
	data := make([]byte, 5*partBytes+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	for size, parts := range map[int]string{0: "", partBytes - 1: "", partBytes: "1", len(data): "6"} {
		object, err := c.PutObject(t.Context(), "pics", "a", bytes.NewReader(data[:size]), client.PutOptions{})
		if _, got, _ := strings.Cut(object.ETag, "-"); err != nil || object.SizeBytes != int64(size) || got != parts {
			t.Errorf("putting %d bytes: got %+v, %v", size, object, err)
		}
		expectContent(t, c, "a", data[:size])
	}
}

func TestACutSourceChangesNothing(t *testing.T) {
	c, _ := serveBucket(t)
	_, err := c.PutObject(t.Context(), "pics", "a", strings.NewReader("old"), client.PutOptions{})
	must(t, err)
	for _, size := range []int{1, partBytes + 1} {
		cut := io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, err := c.PutObject(t.Context(), "pics", "a", cut, client.PutOptions{}); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut after %d bytes: got %v", size, err)
		}
		expectContent(t, c, "a", []byte("old"))
	}
	if bucket, err := c.Bucket(t.Context(), "pics"); err != nil || bucket.Uploads != 0 || bucket.LiveBytes != 3 {
		t.Errorf("left %+v, %v", bucket, err)
	}
}

func TestDeletesSpanPagesAndVersions(t *testing.T) {
	c, buckets := serveBucket(t)
	ctx := t.Context()
	bucket, err := buckets.Bucket(ctx, "pics")
	must(t, err)
	must(t, bucket.Configure(ctx, func(info *objstore.BucketInfo) error { info.Versioning = objstore.VersioningEnabled; return nil }))
	// XML would turn the second key into the first.
	keys := []string{"\ufffd", "\x01"}
	for i := range 1001 {
		keys = append(keys, fmt.Sprintf("a +%%/%d", i))
	}
	for _, key := range keys {
		_, err := c.PutObject(ctx, "pics", key, strings.NewReader(key), client.PutOptions{})
		must(t, err)
	}
	listed := 0
	for _, err := range c.Objects(ctx, "pics", "") {
		must(t, err)
		listed++
	}
	if listed != len(keys) {
		t.Errorf("listed %d objects, want %d", listed, len(keys))
	}
	for prefix, want := range map[string]int64{"\x01": 1, "a +%/": 1001} {
		if n, err := c.DeleteObjects(ctx, "pics", prefix); err != nil || n != want {
			t.Errorf("DeleteObjects(%q) = %d, %v; want %d", prefix, n, err, want)
		}
	}
	for object, err := range c.Objects(ctx, "pics", "") {
		if err != nil || object.Key != keys[0] {
			t.Errorf("left %+v, %v", object, err)
		}
	}
	expectContent(t, c, keys[0], []byte(keys[0]))
	must(t, c.EmptyBucket(ctx, "pics"))
	must(t, c.DeleteBucket(ctx, "pics"))
}
