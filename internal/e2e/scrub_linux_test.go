package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/testenv"
)

// awaitNoRemovedFiles waits until the server has no removed file of its store open.
func (s *server) awaitNoRemovedFiles(after string) {
	s.t.Helper()
	await(s.t, "the space to come back after "+after, func() error {
		descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.process.Process.Pid))
		for _, descriptor := range descriptors {
			// A removed file may be kept as a spare for a few seconds.
			if path, _ := os.Readlink(descriptor); strings.HasPrefix(path, s.store) && (strings.HasSuffix(path, " (deleted)") || strings.Contains(path, "/.spare")) {
				return fmt.Errorf("%s is open", path)
			}
		}
		return err
	})
}

func (s *server) awaitStatus(what string, reached func(client.Status) bool) (status client.Status) {
	s.t.Helper()
	await(s.t, what, func() (err error) {
		if status, err = s.client(administrator).Status(s.t.Context()); err == nil && !reached(status) {
			err = fmt.Errorf("the status is %+v", status)
		}
		return err
	})
	return status
}

// fillBucket creates a bucket with two objects.
func (s *server) fillBucket(name string, content []byte) {
	s.t.Helper()
	c := s.client(administrator)
	_, err := c.CreateBucket(s.t.Context(), client.BucketSpec{Name: name})
	must(s.t, err)
	putObject(s.t, c, name, "one", content)
	putObject(s.t, c, name, "two", content)
}

func TestASlowScrubKeepsNoRemovedFilesAndSaysThatItIsSlow(t *testing.T) {
	t.Parallel()
	data := randomBytes(newRandom(t), 2*mib)
	s := serve(t, 2*mib, "--scrub-interval", "0")
	s.fillBucket("bucket", data)
	must(t, s.dial().Write(data, 0, true))
	s.stop()
	s.flags = append(s.flags, "--scrub-interval", "1ms", "--scrub-rate", "8K") // which takes many minutes
	s.start()
	status := s.awaitStatus("the scrub to begin", func(s client.Status) bool { return s.ScrubbedBytes > 0 })
	response, err := http.Get(s.httpURL + "/metrics")
	must(t, err)
	metrics, err := io.ReadAll(response.Body)
	must(t, errors.Join(err, response.Body.Close()))
	if text := s.varve("status"); !bytes.Contains(text, []byte("raise --scrub-rate to 6")) || status.ScrubBytesPerSecond != 8192 ||
		status.ScrubNeededBytesPerSecond < 6000*mib || !bytes.Contains(metrics, []byte("\nvarve_scrub_needed_bytes_per_second 6.")) {
		t.Errorf("the status is %+v, or\n%s\nand the metrics are\n%s", status, text, metrics)
	}

	c, disk := s.client(administrator), s.dial()
	must(t, errors.Join(disk.Write(data[:mib], mib, true), disk.Close(), c.DeleteObject(t.Context(), "bucket", "one")))
	s.varve("volume", "compact", volumeName)
	s.varve("bucket", "compact", "bucket")
	s.awaitNoRemovedFiles("compaction")
	await(t, "the client to go", func() error { return c.DeleteVolume(t.Context(), volumeName) })
	must(t, errors.Join(c.EmptyBucket(t.Context(), "bucket"), c.DeleteBucket(t.Context(), "bucket")))
	s.awaitNoRemovedFiles("deletion")
	if s.stop(); strings.Contains(s.log.String(), "level=ERROR") {
		t.Error("the server logged an error")
	}
}

func TestStalledReadersKeepNoRemovedFilesAndGetTheRightBytes(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	const size = 32 * mib // more than the sockets take
	random := newRandom(t)
	old, data := randomBytes(random, size), randomBytes(random, size)
	s := serve(t, size)
	c, disk := s.client(administrator), s.dial()
	for off := int64(0); off < size; off += mib { // so that every file has something to keep, and something to drop
		must(t, errors.Join(disk.Write(old[off:][:mib], off, true), disk.Write(data[off:][:mib], off, true)))
	}
	s.varve("snapshot", "create", volumeName+"@a")
	s.varve("snapshot", "clone", volumeName+"@a", "clone")
	s.fillBucket("bucket", data)
	clone, view := s.dialExport("clone"), s.dialExport(volumeName+"@a")
	stream, err := c.SendSnapshot(t.Context(), volumeName+"@a", client.SendOptions{})
	must(t, err)
	_, object, err := c.GetObject(t.Context(), "bucket", "one")
	must(t, err)

	must(t, c.EmptyBucket(t.Context(), "bucket"))
	s.varve("volume", "compact", volumeName)
	s.varve("bucket", "compact", "bucket")
	s.awaitNoRemovedFiles("compaction")
	if bucket, err := c.Bucket(t.Context(), "bucket"); err != nil || bucket.StoredBytes > size*11/10 {
		t.Errorf("more is kept than the object that is being read: %+v, %v", bucket, err)
	}

	got, err := io.ReadAll(object)
	must(t, errors.Join(err, object.Close()))
	expectBytes(t, "the deleted object", got, data)
	_, err = c.ReceiveSnapshot(t.Context(), "copy", stream)
	must(t, errors.Join(err, stream.Close()))
	expect(t, clone, 0, data)
	expect(t, view, 0, data)
	expect(t, s.dialExport("copy"), 0, data)
}

func TestScrubsEndOnAServerThatKeepsRestarting(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	random := newRandom(t)
	data, content := randomBytes(random, 4*mib), randomBytes(random, 2*mib)
	s := serve(t, 4*mib, "--scrub-interval", "0")
	must(t, s.dial().Write(data, 0, true))
	s.fillBucket("bucket", content)
	s.stop()
	damageEveryCopy(t, s.store, data[:blockBytes])
	s.flags = append(s.flags, "--scrub-interval", "1s", "--scrub-rate", "1M")
	for run := 0; ; run++ {
		s.start()
		// That is half of what either pass has to read.
		status := s.awaitStatus("some progress", func(s client.Status) bool { return s.ScrubbedBytes > 2*mib })
		if volume, bucket := status.Volumes[0].LastCheck, status.Buckets[0].LastCheck; volume != nil && bucket != nil {
			if len(volume.Damaged) != 1 || !bucket.OK() {
				t.Errorf("the volume's check is %+v, and the bucket's %+v", volume, bucket)
			}
			return
		} else if run == 20 {
			t.Fatal("the passes do not end")
		}
		[]func(){s.kill, s.stop}[run%2]()
	}
}
