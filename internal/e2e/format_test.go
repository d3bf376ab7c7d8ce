package e2e

import (
	"archive/zip"
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// formatSample has a store that a killed server left, and two backup streams. Each
// released format keeps its sample for ever.
const formatSample = "testdata/format-1.zip"

var writeFormat = flag.Bool("write-format-sample", false, "write the sample that the test reads, which must not exist")

// blocks returns a block of each letter, with zeros for a dot.
func blocks(letters string) (p []byte) {
	for _, letter := range []byte(strings.ReplaceAll(letters, ".", "\x00")) {
		p = append(p, bytes.Repeat([]byte{letter}, blockBytes)...)
	}
	return p
}

func TestFormatVersion1Opens(t *testing.T) {
	if *writeFormat {
		writeFormatSample(t)
	}
	dir := unpackSample(t, formatSample)
	s := join(t, filepath.Join(dir, "store"))
	for _, name := range []string{"whole.varve", "changes.varve"} {
		stream, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		receive := s.command("snapshot", "receive", "received")
		receive.Stdin = bytes.NewReader(stream)
		output(t, receive)
	}
	for name, want := range map[string]string{
		"disk0@first": "abc.", "disk0@second": "aX...Y", "disk0": "abL.", "clone": "Cbc.", "orphan": "Cbc.",
		"received@first": "abc.", "received@second": "aX...Y", "received": "aX...Y",
	} {
		c := s.dialExport(name)
		if expect(t, c, 0, blocks(want)); c.Size() != int64(len(blocks(want))) {
			t.Errorf("%s has %d bytes", name, c.Size())
		}
	}
	for _, name := range []string{"disk0", "clone", "orphan"} {
		s.varve("volume", "check", name)
	}
	expectBytes(t, "the small object", s.varve("object", "get", "bucket/a key", "-"), []byte("new"))
	expectBytes(t, "the large object", s.varve("object", "get", "bucket/large", "-"), slices.Repeat(blocks("lmn"), 1500))
	versions, err := s.sdk().ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: new("bucket")})
	if err != nil || len(versions.Versions) != 4 || len(versions.DeleteMarkers) != 1 || !bytes.Contains(s.varve("user", "list"), []byte("operator")) {
		t.Fatalf("%+v, %v; or the user is gone", versions, err)
	}
}

func writeFormatSample(t *testing.T) {
	dir := t.TempDir()
	s := serveStore(t, filepath.Join(dir, "store"), 4*blockBytes, "--http", freeAddress(t))
	change := func(name string, block int64, letters string) {
		c := s.dialExport(name)
		must(t, c.Write(blocks(letters), block*blockBytes, true))
		must(t, c.Close())
	}
	s.varve("user", "add", "operator")
	s.varve("bucket", "create", "bucket")
	_, err := s.sdk().PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: new("bucket"), VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	must(t, err)
	for _, o := range [][2]string{{"a key", "old"}, {"a key", "new"}, {"gone", "x"}, {"large", string(slices.Repeat(blocks("lmn"), 1500))}} {
		put := s.command("object", "put", "bucket/"+o[0], "-")
		put.Stdin = strings.NewReader(o[1])
		output(t, put)
	}
	s.varve("object", "delete", "bucket/gone")

	change("disk0", 0, "zzz")
	s.crash() // which keeps the log, with a footer file
	change("disk0", 0, "abc")
	s.varve("snapshot", "create", "disk0@first")
	s.varve("volume", "resize", "disk0", "--size", "24K")
	change("disk0", 1, "X")
	change("disk0", 5, "Y")
	must(t, s.dial().Trim(2*blockBytes, blockBytes))
	s.varve("snapshot", "create", "disk0@second")
	s.varve("volume", "compact", "disk0")
	s.varve("snapshot", "restore", "disk0@first", "--force")
	s.varve("snapshot", "clone", "disk0@first", "clone")
	s.varve("snapshot", "clone", "disk0@first", "middle")
	change("middle", 0, "C")
	s.varve("snapshot", "create", "middle@s")
	s.varve("snapshot", "clone", "middle@s", "orphan")
	must(t, os.WriteFile(filepath.Join(dir, "whole.varve"), s.varve("snapshot", "send", "disk0@first"), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "changes.varve"), s.varve("snapshot", "send", "disk0@second", "--since", "first"), 0o600))
	change("clone", 0, "C")
	s.crash()
	s.varve("volume", "delete", "middle")
	s.varve("volume", "set", "clone", "--history", "1h", "--iops", "100000")
	change("disk0", 2, "L")
	s.kill()
	packSample(t, dir, formatSample)
}

// unpackSample returns a directory with the content of a sample.
func unpackSample(t *testing.T, path string) string {
	sample, err := zip.OpenReader(path)
	must(t, err)
	dir := t.TempDir()
	must(t, os.CopyFS(dir, sample))
	must(t, sample.Close())
	return dir
}

// packSample never replaces a sample.
func packSample(t *testing.T, dir, path string) {
	spares, err := filepath.Glob(filepath.Join(dir, "store", ".*"))
	for _, spare := range spares {
		must(t, os.Remove(spare))
	}
	must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	must(t, err)
	archive := zip.NewWriter(file)
	must(t, archive.AddFS(os.DirFS(dir)))
	must(t, archive.Close())
	must(t, file.Close())
}
