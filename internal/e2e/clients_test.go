package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

const clientVolumeBytes = 32 * mib

// overEachNetwork runs a test on a new server for TCP and for a Unix socket.
// The caches are smaller than the volume, so that the store takes part.
func overEachNetwork(t *testing.T, test func(t *testing.T, s *server, network string)) {
	for _, network := range []string{"tcp", "unix"} {
		t.Run(network, func(t *testing.T) {
			test(t, serve(t, clientVolumeBytes, "--write-cache", "8M", "--read-cache", "8M"), network)
		})
	}
}

// extent is a run of base:allocation, as nbdinfo prints it.
type extent struct{ Offset, Length, Type int64 }

const (
	extentData = 0
	extentHole = 3 // a hole that reads as zeros
)

func expectMap(t *testing.T, uri string, want ...extent) {
	t.Helper()
	var got []extent
	must(t, json.Unmarshal(run(t, "nbdinfo", "--json", "--map", uri), &got))
	if !slices.Equal(got, want) {
		t.Errorf("nbdinfo --map gives %+v, want %+v", got, want)
	}
}

// sparseImage writes an image of data and zeros, and makes the volume differ
// from it everywhere, so that a copy that skips the zeros is caught.
func sparseImage(t *testing.T, s *server) (path string, content []byte) {
	t.Helper()
	r := newRandom(t)
	must(t, s.dial().Write(bytes.Repeat([]byte{0xee}, clientVolumeBytes), 0, false))
	content = randomBytes(r, clientVolumeBytes)
	for range 8 {
		clear(content[r.IntN(clientVolumeBytes-3*mib):][:r.IntN(3*mib)])
	}
	path = filepath.Join(t.TempDir(), "image.raw")
	must(t, os.WriteFile(path, content, 0o600))
	return path, content
}

func TestNbdinfo(t *testing.T) {
	overEachNetwork(t, func(t *testing.T, s *server, network string) {
		for _, flags := range [][]string{{"--json"}, {"--json", "--list"}} {
			var info struct {
				Protocol string
				Exports  []map[string]any
			}
			must(t, json.Unmarshal(run(t, "nbdinfo", append(flags, s.uri(network))...), &info))
			if info.Protocol != "newstyle-fixed" || len(info.Exports) != 1 {
				t.Fatalf("nbdinfo %v gives %+v, want one fixed newstyle export", flags, info)
			}
			for key, want := range map[string]any{
				"export-name": volumeName, "export-size": float64(clientVolumeBytes), "contexts": []string{"base:allocation"},
				"is_read_only": false, "can_cache": true, "can_df": true, "can_fast_zero": true, "can_flush": true,
				"can_fua": true, "can_multi_conn": true, "can_trim": true, "can_zero": true,
				"block_size_minimum": 1, "block_size_preferred": blockBytes,
			} {
				if got := info.Exports[0][key]; fmt.Sprint(got) != fmt.Sprint(want) {
					t.Errorf("nbdinfo %v: %s is %v, want %v", flags, key, got, want)
				}
			}
		}
	})
}

func TestNbdinfoMap(t *testing.T) {
	overEachNetwork(t, func(t *testing.T, s *server, network string) {
		expectMap(t, s.uri(network), extent{0, clientVolumeBytes, extentHole})
		c := s.dial()
		must(t, c.Write(bytes.Repeat([]byte{1}, 3*mib), mib, false))
		must(t, c.Trim(2*mib, mib))
		want := []extent{
			{0, mib, extentHole}, {mib, mib, extentData}, {2 * mib, mib, extentHole},
			{3 * mib, mib, extentData}, {4 * mib, clientVolumeBytes - 4*mib, extentHole},
		}
		expectMap(t, s.uri(network), want...)
		s.stop()
		s.start()
		expectMap(t, s.uri(network), want...)
	})
}

func TestNbdcopy(t *testing.T) {
	overEachNetwork(t, func(t *testing.T, s *server, network string) {
		image, content := sparseImage(t, s)
		run(t, "nbdcopy", "--connections=4", "--threads=4", "--flush", image, s.uri(network))
		s.crash()
		run(t, "nbdcopy", s.uri(network), image+".back")
		back, err := os.ReadFile(image + ".back")
		must(t, err)
		if !bytes.Equal(back, content) {
			t.Error("the image that came back differs from the one copied in")
		}
	})
}

func TestQemuImg(t *testing.T) {
	overEachNetwork(t, func(t *testing.T, s *server, network string) {
		image, content := sparseImage(t, s)
		run(t, "qemu-img", "convert", "-n", "-W", "-t", "writeback", "-f", "raw", "-O", "raw", image, s.uri(network))
		s.crash()
		expect(t, s.dial(), 0, content)
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", image, s.uri(network))
		run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", s.uri(network), image+".qcow2")
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "qcow2", image, image+".qcow2")
	})
}

// Two connections write at once, one whole blocks and one parts of blocks. Each
// checks its data at once, and again after a restart.
func TestFioVerify(t *testing.T) {
	overEachNetwork(t, func(t *testing.T, s *server, network string) {
		seed := newRandom(t).Uint32()
		fio := func(mode string) {
			t.Helper()
			var report struct {
				Jobs []struct {
					Read struct {
						Bytes int64 `json:"io_bytes"`
					}
				}
			}
			path := filepath.Join(t.TempDir(), "report.json")
			run(t, "fio", "--output-format=json", "--output="+path, "--ioengine=nbd", "--uri="+s.uri(network),
				fmt.Sprintf("--randseed=%d", seed), "--rw=randwrite", "--iodepth=16", "--size=12M", mode,
				"--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0",
				"--name=aligned", "--bs=4k", "--fsync=256",
				"--name=unaligned", "--bs=10752", "--offset=16M")
			text, err := os.ReadFile(path)
			must(t, err)
			must(t, json.Unmarshal(text, &report))
			if len(report.Jobs) != 2 || min(report.Jobs[0].Read.Bytes, report.Jobs[1].Read.Bytes) < 11*mib {
				t.Fatalf("fio %s verified too little: %+v", mode, report)
			}
		}
		fio("--do_verify=1")
		s.stop()
		s.start()
		fio("--verify_only")
	})
}

func TestHugeVolumeStaysThin(t *testing.T) {
	const sizeBytes, tailBytes, maxStoredBytes = 64 << 40, 3 * blockBytes, 64 * mib
	s := serve(t, sizeBytes)
	c, tail := s.dial(), randomBytes(newRandom(t), tailBytes-100)
	if c.Size() != sizeBytes {
		t.Fatalf("the export has %d bytes, want %d", c.Size(), sizeBytes)
	}
	must(t, c.Write(tail, sizeBytes-int64(len(tail)), true))
	s.crash()
	c = s.dial()
	expect(t, c, sizeBytes-tailBytes, append(make([]byte, 100), tail...))
	if live := s.volume().LiveBytes; live != tailBytes {
		t.Errorf("%d bytes are live, want %d", live, tailBytes)
	}

	const stepBytes = 2 << 30 // a request's length has 32 bits
	for off := int64(0); off < sizeBytes; off += stepBytes {
		must(t, c.Trim(off, stepBytes))
	}
	must(t, c.Flush())
	s.crash()
	expect(t, s.dial(), sizeBytes-tailBytes, make([]byte, tailBytes))
	if v := s.volume(); v.LiveBytes != 0 || v.StoredBytes > maxStoredBytes {
		t.Errorf("after trimming it all, %d bytes are live and %d stored", v.LiveBytes, v.StoredBytes)
	}
	expectMap(t, s.uri("unix"), extent{0, sizeBytes, extentHole})
}
