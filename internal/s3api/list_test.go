package s3api

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// pageNames merges a page's keys and common prefixes, and decodes them.
func pageNames(objects []types.Object, prefixes []types.CommonPrefix, encoding types.EncodingType) (names []string) {
	for _, object := range objects {
		names = append(names, decodeKey(object.Key, encoding))
	}
	for _, prefix := range prefixes {
		names = append(names, decodeKey(prefix.Prefix, encoding))
	}
	slices.Sort(names)
	return names
}

func decodeKey(key *string, encoding types.EncodingType) string {
	if encoding == "" {
		return aws.ToString(key)
	}
	return must(url.QueryUnescape(aws.ToString(key)))
}

func (f *fixture) listV2(in s3.ListObjectsV2Input) (names []string) {
	in.Bucket = box
	for pages := s3.NewListObjectsV2Paginator(f.Client, &in); pages.HasMorePages(); {
		page := must(pages.NextPage(ctx))
		equal(f.t, int(*page.KeyCount), len(page.Contents)+len(page.CommonPrefixes))
		names = append(names, pageNames(page.Contents, page.CommonPrefixes, page.EncodingType)...)
	}
	return names
}

func (f *fixture) listV1(in s3.ListObjectsInput) (names []string) {
	in.Bucket = box
	for more := true; more; {
		page := must(f.ListObjects(ctx, &in))
		names = append(names, pageNames(page.Contents, page.CommonPrefixes, page.EncodingType)...)
		more, in.Marker = *page.IsTruncated, new(decodeKey(page.NextMarker, page.EncodingType))
	}
	return names
}

func TestKeysAreKeptByteForByte(t *testing.T) {
	f := start(t)
	keys := []string{
		"a//b", "a/b", "../x", "./y", "a+b c", "100%", "%41", "dir/", "dir", "/lead", "/", " ", "q?x=1#f", "a;b", `back\slash`,
		"<&>\"'", "line\r\nend\t", "é", "e\u0301", "\U0001F600", strings.Repeat("k", maxKeyBytes),
	}
	for _, key := range keys {
		f.put(key, key)
	}
	slices.Sort(keys)
	for _, encoding := range []types.EncodingType{"", "url"} {
		equal(t, f.listV1(s3.ListObjectsInput{EncodingType: encoding, MaxKeys: new(int32(1))}), keys)
		equal(t, f.listV2(s3.ListObjectsV2Input{EncodingType: encoding, MaxKeys: new(int32(2))}), keys)
	}
	for _, key := range keys {
		equal(t, f.get(key), key)
		must(f.CopyObject(ctx, &s3.CopyObjectInput{Bucket: box, Key: new("copy"), CopySource: new("box/" + url.QueryEscape(key))}))
		equal(t, f.get("copy"), key)
	}

	// XML cannot hold this one, but it is never listed as some other key.
	f.put("z\x01<", "")
	equal(t, f.listV2(s3.ListObjectsV2Input{EncodingType: "url", Prefix: new("z")}), []string{"z\x01<"})
	equal(t, strings.Contains(f.do("GET /box?prefix=z", "").body, "<Key>z&#x1;&lt;</Key>"), true)
}

func TestPagesWithPrefixesAndDelimiters(t *testing.T) {
	f := start(t)
	for key := range strings.FieldsSeq("a a/1 a/2 a/b/1 a/b/2 a/c/1 a0 b/1 c") {
		f.put(key, "")
	}
	for _, c := range []struct{ prefix, delimiter, after, want string }{
		{"", "/", "", "a a/ a0 b/ c"},
		{"a/", "/", "", "a/1 a/2 a/b/ a/c/"},
		{"a/", "", "a/2", "a/b/1 a/b/2 a/c/1"},
		{"", "/", "a/", "a0 b/ c"},
		{"a", "/b/", "", "a a/1 a/2 a/b/ a/c/1 a0"},
		{"d", "/", "", ""},
	} {
		for _, limit := range []int32{1, 2, 3, 5000} {
			equal(t, strings.Join(f.listV1(s3.ListObjectsInput{Prefix: &c.prefix, Delimiter: &c.delimiter, Marker: &c.after, MaxKeys: &limit}), " "), c.want)
			equal(t, strings.Join(f.listV2(s3.ListObjectsV2Input{Prefix: &c.prefix, Delimiter: &c.delimiter, StartAfter: &c.after, MaxKeys: &limit}), " "), c.want)
		}
	}
	equal(t, f.listV1(s3.ListObjectsInput{MaxKeys: new(int32(0))}), nil)
	equal(t, *must(f.ListObjects(ctx, &s3.ListObjectsInput{Bucket: box, MaxKeys: new(int32(5000))})).MaxKeys, maxPageItems)
	for _, query := range []string{"max-keys=-1", "max-keys=x", "encoding-type=hex", "list-type=3", "list-type=2&continuation-token=%21", "prefix=a&prefix=b"} {
		equal(t, f.do("GET /box?"+query, "").code, "InvalidArgument")
	}
}

func BenchmarkListPage(b *testing.B) {
	f := start(b)
	for i := range maxPageItems {
		f.do(fmt.Sprintf("PUT /box/folder/object-%06d", i), "")
	}
	r := f.request("ann", "GET /box?list-type=2&encoding-type=url", "")
	for b.Loop() {
		w := httptest.NewRecorder()
		if f.server.Config.Handler.ServeHTTP(w, r); w.Code != http.StatusOK {
			b.Fatal(w.Body)
		}
	}
}
