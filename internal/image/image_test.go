package image

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/testenv"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func qemu(t *testing.T, args ...string) {
	t.Helper()
	if err := checkTools(qcow2); err != nil {
		testenv.Unavailable(t, "%v", err)
	}
	_, err := qemuImg(t.Context(), args...)
	must(t, err)
}

func noProgress(_, _ int64) {}

func send(t *testing.T, path string, o SourceOptions) (stream []byte, dataBytes int64, err error) {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer func() { must(t, file.Close()) }()
	s, err := Open(t.Context(), file, path, o)
	if err != nil {
		return nil, 0, err
	}
	defer s.Close()
	var out bytes.Buffer
	dataBytes, err = s.Send(t.Context(), &out, noProgress)
	return out.Bytes(), dataBytes, err
}

// sampleBytes is the data in a sample, in whole blocks but for the last.
const sampleBytes = 2*blockBytes + 2*mib + 512

// sample writes disk.raw in a new working directory, with holes, written zeros, data that
// is not aligned and a short last block. It returns its stream.
func sample(t *testing.T, sizeBytes int64) []byte {
	t.Helper()
	t.Chdir(t.TempDir())
	file, err := os.Create("disk.raw")
	must(t, err)
	data := make([]byte, 2*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for offset, p := range map[int64][]byte{blockBytes - 10: data[:20], mib: zeros[:], 3 * mib: data, sizeBytes + 500: data[:12]} {
		_, err := file.WriteAt(p, offset)
		must(t, err)
	}
	must(t, file.Close())
	stream, dataBytes, err := send(t, "disk.raw", SourceOptions{})
	if must(t, err); dataBytes != sampleBytes {
		t.Fatalf("sent %d bytes, want %d", dataBytes, sampleBytes)
	}
	return stream
}

func export(t *testing.T, stream []byte, path string) error {
	_, err := Write(t.Context(), bytes.NewReader(stream), path, TargetOptions{}, noProgress)
	return err
}

// Were holes read or written, a terabyte would not finish.
func TestHolesCostNothing(t *testing.T) {
	stream := sample(t, 1<<40)
	for _, name := range []string{"out.raw", "out.qcow2"} {
		if name != "out.raw" {
			qemu(t, "--version")
		}
		must(t, export(t, stream, name))
		info, err := os.Stat(name)
		if must(t, err); info.Sys().(*syscall.Stat_t).Blocks*512 > 2*sampleBytes {
			t.Errorf("%s is not sparse", name)
		}
		again, _, err := send(t, name, SourceOptions{})
		if must(t, err); !bytes.Equal(ranges(t, again), ranges(t, stream)) {
			t.Errorf("%s differs", name)
		}
	}
}

// ranges returns a stream's blocks and their offsets, however they are framed.
func ranges(t *testing.T, stream []byte) []byte {
	t.Helper()
	r, err := newReceiver(bytes.NewReader(stream), Raw, noProgress)
	must(t, err)
	var out bytes.Buffer
	w, err := backup.NewWriter(&out, r.stream.Header)
	must(t, err)
	must(t, r.copyTo(func(offset int64, p []byte) (err error) {
		for at := 0; at < len(p) && err == nil; at += blockBytes {
			err = w.Data(offset+int64(at), p[at:min(at+blockBytes, len(p))])
		}
		return err
	}))
	must(t, w.Close())
	return out.Bytes()
}

func TestFormatsAgreeWithQEMU(t *testing.T) {
	stream := sample(t, 8*mib)
	dir, err := os.Getwd()
	must(t, err)
	for _, format := range writable {
		name := "-o nbd:a,b." + format.String()
		qemu(t, "--version")
		must(t, export(t, stream, name))
		qemu(t, "compare", "-f", "raw", "-F", string(format), "disk.raw", filepath.Join(dir, name))
	}
	for _, flags := range []string{
		"qcow2", "qcow2 -c", "qcow2 -o cluster_size=512", "qcow2 -o preallocation=metadata", "qcow", "qed", "vdi", "vhdx", "parallels",
		"vmdk", "vmdk -o subformat=streamOptimized", "vpc", "vpc -o subformat=fixed",
	} {
		const name = "-json:{},x.img"
		qemu(t, append(append([]string{"convert", "-O"}, strings.Fields(flags)...), "disk.raw", filepath.Join(dir, name))...)
		stream, _, err := send(t, name, SourceOptions{})
		if err != nil {
			t.Fatalf("%s: %v", flags, err)
		}
		must(t, export(t, stream, "back.raw"))
		qemu(t, "compare", "-f", "raw", "-F", "raw", "disk.raw", "back.raw")
		t.Run("no tools for "+flags, func(t *testing.T) {
			t.Setenv("PATH", "")
			_, _, err = send(t, name, SourceOptions{})
			expect(t, err, "qemu-utils")
		})
	}
}

func TestOtherFilesAreReadOnlyOnRequest(t *testing.T) {
	sample(t, 8*mib)
	qemu(t, "convert", "-O", "vmdk", "disk.raw", "base.vmdk")
	for name, args := range map[string]string{
		"backed.qcow2": "create -f qcow2 -F raw -b disk.raw",
		"backed.qed":   "create -f qed -F raw -b disk.raw",
		"backed.vmdk":  "create -f vmdk -F vmdk -b base.vmdk",
		"data.qcow2":   "convert -O qcow2 -o data_file=data.bin disk.raw",
		"flat.vmdk":    "convert -O vmdk -o subformat=monolithicFlat disk.raw",
	} {
		qemu(t, append(strings.Fields(args), name)...)
		_, _, err := send(t, name, SourceOptions{})
		expect(t, err, "--follow-references")
		stream, _, err := send(t, name, SourceOptions{FollowReferences: true})
		must(t, err)
		must(t, export(t, stream, "back.raw"))
		qemu(t, "compare", "-f", "raw", "-F", "raw", "disk.raw", "back.raw")
	}
}

func TestWhatIsNotRaw(t *testing.T) {
	t.Chdir(t.TempDir())
	padding := string(zeros[:1024])
	for _, c := range []struct{ name, content, want string }{
		{"a.img", "\x1f\x8b\x08" + padding, "gzip"},
		{"a.img", "\xfd7zXZ\x00", "xz"},
		{"a.img", "\x28\xb5\x2f\xfd" + padding, "zstd"},
		{"a.img", padding[:257] + "ustar" + padding, "archive"},
		{"a.img", "# comment\r\nversion=1\r\nCID=fffffffe\r\n", "extent files"},
		{"a.img", "KDMV" + padding, "extent files"},
		{"a.img", padding + "conectix" + padding[:55] + "\x04" + padding[:448], "differencing"},
		{"a.qcow2", padding, "is named .qcow2"},
		{"a.img", "", "empty"},
	} {
		must(t, os.WriteFile(c.name, []byte(c.content), 0o600))
		_, _, err := send(t, c.name, SourceOptions{})
		expect(t, err, c.want)
		if _, _, err := send(t, c.name, SourceOptions{Format: Raw}); err != nil && c.content != "" {
			t.Errorf("%s as raw: %v", c.want, err)
		}
	}
}

func TestPipes(t *testing.T) {
	content := strings.Repeat("data", 3000)
	pass := func(content string, sizeBytes int) (string, error) {
		s, err := openPipe(strings.NewReader(content), SourceOptions{SizeBytes: int64(sizeBytes)})
		if err != nil {
			return "", err
		}
		var stream, out bytes.Buffer
		_, sendErr := s.Send(t.Context(), &stream, noProgress)
		if _, err := WritePipe(t.Context(), &stream, &out, TargetOptions{}, noProgress); (err == nil) != (sendErr == nil) {
			t.Errorf("sending gave %v, but receiving %v", sendErr, err)
		}
		return out.String(), sendErr
	}
	holes := string(zeros[:]) + content + string(zeros[:9000])
	if got, err := pass(holes, len(holes)); err != nil || got != holes {
		t.Errorf("the image changed: %v", err)
	}
	for _, c := range []struct {
		content   string
		sizeBytes int
		want      string
	}{
		{content, 0, "--size"},
		{content, len(content) + 1, "ended after"},
		{content, len(content) - 1, "has more than"},
		{"QFI\xfb" + content, len(content) + 4, "qcow2"},
		{content + "conectix" + content[:504], len(content) + 512, "vhd"},
		{content + "conectix\x00\x00\x00\x02", len(content) + 12, "cut short"},
	} {
		_, err := pass(c.content, c.sizeBytes)
		expect(t, err, c.want)
	}
}

func TestAFileThatChangesIsRefused(t *testing.T) {
	sample(t, 8*mib)
	file, err := os.Open("disk.raw")
	must(t, err)
	defer func() { must(t, file.Close()) }()
	s, err := Open(t.Context(), file, "disk.raw", SourceOptions{})
	must(t, err)
	_, err = s.Send(t.Context(), io.Discard, func(_, _ int64) { must(t, os.Truncate("disk.raw", 16*mib)) })
	expect(t, err, "changed")
}

func TestAFailedExportKeepsTheOldFile(t *testing.T) {
	stream := sample(t, 8*mib)
	qemu(t, "--version")
	for _, name := range []string{"out.raw", "out.qcow2"} {
		dir := t.TempDir()
		target, link := filepath.Join(dir, "target"), filepath.Join(dir, name)
		must(t, errors.Join(os.WriteFile(target, []byte("good"), 0o600), os.Symlink("target", link)))
		expect(t, export(t, stream[:len(stream)-1], link), "cut short")
		entries, _ := os.ReadDir(dir)
		if old, _ := os.ReadFile(target); string(old) != "good" || len(entries) != 2 {
			t.Errorf("left %.10q and %v", old, entries)
		}
		must(t, export(t, stream, link))
		if info, err := os.Lstat(target); err != nil || info.Mode() != 0o600 || info.Size() < sampleBytes {
			t.Errorf("the link's target is %v, %v", info, err)
		}
	}
}
