package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/nbdtest"
)

// await retries f, for what the server does in the background.
func await(t *testing.T, what string, f func() error) {
	t.Helper()
	for hung := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if err := f(); err == nil {
			return
		} else if time.Now().After(hung) {
			t.Fatalf("still waiting for %s: %v", what, err)
		}
	}
}

// fillVolume writes data over and over from the start on, until the store is full.
func fillVolume(t *testing.T, c *nbdtest.Client, data []byte) {
	t.Helper()
	var err error
	for off := int64(0); err == nil; off += int64(len(data)) {
		err = c.Write(data, off, true)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the store gave %v, want ENOSPC", err)
	}
}

// Each case fills the store in its own way, and returns what frees it.
func TestWhatFilledAStoreCanBeRemovedFromIt(t *testing.T) {
	const storeBytes, hogBytes, bucket = 96 * mib, 256 * mib, "bucket"
	data := randomBytes(newRandom(t), mib)
	put := func(s *server, key string) error {
		_, err := s.client(administrator).PutObject(s.t.Context(), bucket, key, bytes.NewReader(data), client.PutOptions{})
		return err
	}
	deleteHog := func(t *testing.T, s *server, hog *nbdtest.Client) func() error {
		fillVolume(t, hog, data)
		must(t, hog.Close())
		await(t, "the client to go", func() error {
			v, err := s.client(administrator).Volume(t.Context(), "hog")
			if len(v.Clients) > 0 {
				return fmt.Errorf("it has %q", v.Clients)
			}
			return err
		})
		return func() error { return s.client(administrator).DeleteVolume(t.Context(), "hog") }
	}
	for name, fill := range map[string]func(*testing.T, *server, *nbdtest.Client) (free func() error){
		"trim": func(t *testing.T, _ *server, hog *nbdtest.Client) func() error {
			fillVolume(t, hog, data)
			return func() error { return errors.Join(hog.Trim(0, hogBytes), hog.Flush()) }
		},
		"trim half of each file": func(t *testing.T, _ *server, hog *nbdtest.Client) func() error {
			fillVolume(t, hog, data)
			return func() (err error) {
				for off := int64(0); off < storeBytes && err == nil; off += mib {
					err = hog.Trim(off, mib/2)
				}
				return errors.Join(err, hog.Flush())
			}
		},
		"volume": deleteHog,
		"volume, with the reserve taken by another program": func(t *testing.T, s *server, hog *nbdtest.Client) func() error {
			free := deleteHog(t, s, hog)
			if err := os.WriteFile(filepath.Join(filepath.Dir(s.store), "filler"), make([]byte, storeBytes), 0o600); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("filling the file system gave %v, want ENOSPC", err)
			}
			return free
		},
		"snapshot": func(t *testing.T, s *server, hog *nbdtest.Client) func() error {
			fillVolume(t, hog, data)
			_, err := s.client(administrator).CreateSnapshot(t.Context(), "hog", client.SnapshotSpec{Name: "old"})
			must(t, errors.Join(err, hog.Trim(0, hogBytes), hog.Flush()))
			fillVolume(t, hog, data)
			return func() error { return s.client(administrator).DeleteSnapshot(t.Context(), "hog@old") }
		},
		"objects": func(t *testing.T, s *server, hog *nbdtest.Client) func() error {
			var err error
			for i := 0; err == nil; i++ {
				err = put(s, fmt.Sprint("hog/", i))
			}
			if !refusedWith(err, client.CodeNoSpace) {
				t.Fatalf("filling the store gave %v, want no space", err)
			}
			fillVolume(t, hog, data)
			return func() error {
				_, err := s.client(administrator).DeleteObjects(t.Context(), bucket, "hog/")
				return err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serveStore(t, filepath.Join(smallFileSystem(t, storeBytes), "store"), storeBytes,
				"--write-cache", "4M", "--volume", fmt.Sprint("hog=", hogBytes))
			_, err := s.client(administrator).CreateBucket(t.Context(), client.BucketSpec{Name: bucket})
			disk := s.dial()
			must(t, errors.Join(err, put(s, "0"), disk.Write(data, 0, true)))
			must(t, fill(t, s, s.dialExport("hog"))())

			const moreMiB = 10 // of each kind, which together is more than the reserve
			for i := 1; i <= moreMiB; i++ {
				await(t, "room for a write", func() error { return disk.Write(data, int64(i)*mib, true) })
				await(t, "room for a put", func() error { return put(s, fmt.Sprint(i)) })
			}
			s.crash()
			expect(t, s.dial(), 0, bytes.Repeat(data, moreMiB+1))
			for i := range moreMiB + 1 {
				expectBytes(t, fmt.Sprint("object ", i), getObject(t, s.client(administrator), bucket, fmt.Sprint(i)), data)
			}
		})
	}
}
