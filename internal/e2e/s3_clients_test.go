package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/varve-storage/varve/internal/testenv"
)

// files is the content of a folder, by path.
type files map[string][]byte

// sampleFiles has awkward names, and a file that every tool sends in parts.
func sampleFiles(t *testing.T) files {
	return files{"empty": {}, "a b/ü+%41&.txt": []byte("text"), "gone": []byte("soon"), "deep/er/large": randomBytes(newRandom(t), 17*mib)}
}

func (f files) write(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range f {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}

func (f files) expectIn(t *testing.T, dir string) {
	t.Helper()
	got := files{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			got[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	}))
	if !maps.EqualFunc(got, f, bytes.Equal) {
		t.Fatalf("got the files %q, want %q with the same content", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(f)))
	}
}

// installed returns a path in the folder that scripts/s3-clients fills.
func installed(t *testing.T, path string) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	must(t, err)
	return filepath.Join(cache, "varve-s3-clients", path)
}

func pythonTool(t *testing.T, name string) string {
	t.Helper()
	return installed(t, "bin/"+name)
}

// s3Tool returns a function that runs a tool, which must succeed, with the administrator's
// key pair and none of the user's settings. Its arguments must name the endpoint.
func s3Tool(t *testing.T, tool string, first ...string) func(args ...string) []byte {
	t.Helper()
	testenv.Long(t)
	testenv.Need(t, tool)
	home := t.TempDir()
	return func(args ...string) []byte {
		t.Helper()
		cmd := command(t, tool, slices.Concat(first, args)...)
		cmd.Env = []string{
			"HOME=" + home, "PATH=" + os.Getenv("PATH"), "LC_ALL=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true", "AWS_DEFAULT_REGION=us-east-1",
			"AWS_ACCESS_KEY_ID=" + administrator.AccessKeyID, "AWS_SECRET_ACCESS_KEY=" + administrator.SecretAccessKey,
			"NODE_PATH=" + installed(t, "js/node_modules"),
		}
		return output(t, cmd)
	}
}

// expectSync has a tool mirror a folder to the bucket "tools", change it there, and fetch it.
func expectSync(t *testing.T, s *server, remote string, sync func(from, to string)) (dir string) {
	t.Helper()
	want := sampleFiles(t)
	dir = want.write(t)
	sync(dir+"/", remote)
	expectBytes(t, "the object", getObject(t, s.client(administrator), "tools", "sync/gone"), want["gone"])

	delete(want, "gone")
	must(t, os.Remove(filepath.Join(dir, "gone")))
	want["empty"] = []byte("no longer")
	must(t, os.WriteFile(filepath.Join(dir, "empty"), want["empty"], 0o600))
	sync(dir+"/", remote)

	theirs, ours := t.TempDir(), t.TempDir()
	sync(remote, theirs+"/")
	want.expectIn(t, theirs)
	s.varve("object", "get", "tools/sync", ours, "--recursive")
	want.expectIn(t, ours)
	return dir
}

// expectURL fetches a presigned URL, which must be the server's.
func expectURL(t *testing.T, s *server, url string, want []byte) {
	t.Helper()
	if !strings.HasPrefix(url, s.s3URL+"/") {
		t.Fatalf("the URL %s is not under %s", url, s.s3URL)
	}
	get, err := http.NewRequest(http.MethodGet, strings.TrimSpace(url), nil)
	must(t, err)
	expectBytes(t, url, replyBody(t, http.DefaultClient, get), want)
}

// replyBody sends a request that must get 200.
func replyBody(t *testing.T, c *http.Client, r *http.Request) []byte {
	t.Helper()
	resp, err := c.Do(r)
	must(t, err)
	body, err := io.ReadAll(resp.Body)
	must(t, errors.Join(err, resp.Body.Close()))
	if resp.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %s: %s", r.Method, r.URL, resp.Status, body)
	}
	return body
}

func TestS3WithAWSCLI(t *testing.T) {
	s := join(t, t.TempDir())
	aws := s3Tool(t, pythonTool(t, "aws"), "--endpoint-url", s.s3URL, "s3")
	aws("mb", "s3://tools")
	dir := expectSync(t, s, "s3://tools/sync/", func(from, to string) { aws("sync", "--delete", from, to) })

	large := filepath.Join(dir, "deep/er/large")
	want, err := os.ReadFile(large)
	must(t, err)
	aws("cp", large, "s3://tools/one")
	aws("cp", "s3://tools/one", "s3://tools/t w+o")
	expectBytes(t, "the copy", aws("cp", "s3://tools/t w+o", "-"), want)
	expectURL(t, s, string(aws("presign", "s3://tools/t w+o")), want)
}

func TestS3WithRclone(t *testing.T) {
	s := join(t, t.TempDir())
	rclone := s3Tool(t, "rclone", "--s3-provider=Other", "--s3-endpoint="+s.s3URL, "--s3-env-auth=false", "--s3-upload-cutoff=8M",
		"--s3-access-key-id="+administrator.AccessKeyID, "--s3-secret-access-key="+administrator.SecretAccessKey,
		"--retries=1", "--low-level-retries=1")
	rclone("mkdir", ":s3:tools")
	dir := expectSync(t, s, ":s3:tools/sync", func(from, to string) { rclone("sync", from, to) })
	rclone("check", dir, ":s3:tools/sync")
	rclone("check", "--download", dir, ":s3:tools/sync")
}

func TestS3WithS3cmd(t *testing.T) {
	s := join(t, t.TempDir())
	config := fmt.Sprintf("[default]\nhost_base = %s\nhost_bucket = %[1]s\nuse_https = False\naccess_key = %s\nsecret_key = %s\n",
		strings.TrimPrefix(s.s3URL, "http://"), administrator.AccessKeyID, administrator.SecretAccessKey)
	s3cmd := s3Tool(t, pythonTool(t, "s3cmd"), "--config", filepath.Join(files{"config": []byte(config)}.write(t), "config"))
	s3cmd("mb", "s3://tools")
	expectSync(t, s, "s3://tools/sync/", func(from, to string) { s3cmd("sync", "--delete-removed", from, to) })
	s3cmd("rb", "--recursive", "--force", "s3://tools")
	expectBytes(t, "the buckets", s.varve("bucket", "list", "--json"), []byte("[]\n"))
}

func TestS3WithBoto3(t *testing.T) {
	s, large := join(t, t.TempDir()), randomBytes(newRandom(t), 17*mib)
	s3Tool(t, pythonTool(t, "python"))("testdata/s3_boto3.py", s.s3URL, filepath.Join(files{"large": large}.write(t), "large"))
	expectBytes(t, "the copy", s.varve("object", "get", "tools/copy", "-"), large)

	// The script has left versions and a delete marker.
	s.varve("bucket", "delete", "tools", "--recursive")
	expectBytes(t, "the buckets", s.varve("bucket", "list", "--json"), []byte("[]\n"))
}

func TestS3WithTheGoSDKResumesAnUploadAfterAKill(t *testing.T) {
	s, ctx, want := join(t, t.TempDir()), t.Context(), randomBytes(newRandom(t), 6*mib)
	bucket, key := new("tools"), new("a b/ü+%41")
	_, err := s.sdk().CreateBucket(ctx, &s3.CreateBucketInput{Bucket: bucket})
	must(t, err)
	upload, err := s.sdk().CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: bucket, Key: key})
	must(t, err)
	for i, part := range [][]byte{want[5*mib:], want[:5*mib]} {
		_, err = s.sdk().UploadPart(ctx, &s3.UploadPartInput{
			Bucket: bucket, Key: key, UploadId: upload.UploadId, PartNumber: new(int32(2 - i)), Body: bytes.NewReader(part),
		})
		must(t, err)
		s.crash()
	}
	listed, err := s.sdk().ListParts(ctx, &s3.ListPartsInput{Bucket: bucket, Key: key, UploadId: upload.UploadId})
	must(t, err)
	var chosen types.CompletedMultipartUpload
	for _, part := range listed.Parts {
		chosen.Parts = append(chosen.Parts, types.CompletedPart{PartNumber: part.PartNumber, ETag: part.ETag})
	}
	_, err = s.sdk().CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{Bucket: bucket, Key: key, UploadId: upload.UploadId, MultipartUpload: &chosen})
	must(t, err)
	presigned, err := s3.NewPresignClient(s.sdk()).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: key})
	must(t, err)
	expectURL(t, s, presigned.URL, want)
}
