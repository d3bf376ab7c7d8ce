package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/varve-storage/varve/internal/testenv"
)

// spoilPage makes the kernel answer EIO for the page of a file that holds an offset. The
// file becomes a link into a FUSE mount.
func spoilPage(t *testing.T, path string, offset int64) {
	t.Helper()
	dir := t.TempDir()
	content, err := os.ReadFile(path)
	must(t, err)
	// The map is in the format of ddrescue, in which "+" marks the ranges that can be read.
	start, size := offset/blockBytes*blockBytes, int64(len(content))
	ranges := fmt.Sprintf("0x0 +\n0x0\t%#x\t+\n%#x\t%#x\t+\n", start, start+blockBytes, size-start-blockBytes)
	must(t, errors.Join(os.WriteFile(dir+"/content", content, 0o600), os.WriteFile(dir+"/map", []byte(ranges), 0o600)))

	mount := privateMount(t, "a FUSE file system", `
		nbdfuse --readonly --pidfile "$0/pid" "$1/file" --command nbdkit -s --exit-with-parent --log=null \
			--filter=ddrescue file "$0/content" ddrescue-mapfile="$0/map" </dev/null >&2 &
		while [ ! -s "$0/pid" ]; do kill -0 $! || exit; sleep 0.01; done
		echo mounted; cat; kill $!; wait`, dir)
	must(t, errors.Join(os.Remove(path), os.Symlink(mount+"/file", path)))
}

func TestAnUnreadableSectorCostsOnlyWhatLayOnIt(t *testing.T) {
	testenv.Long(t)
	testenv.Need(t, "nbdfuse", "nbdkit", "unshare")
	const sizeBytes, lostOffset = mib, mib / 2
	r := newRandom(t)
	s := serve(t, sizeBytes)
	c, model := s.dial(), randomBytes(r, sizeBytes)
	must(t, c.Write(model, 0, true)) // to a data file
	copy(model, randomBytes(r, blockBytes))
	must(t, c.Write(model[:blockBytes], 0, true)) // to the log
	s.kill()

	only := func(extension string) (path string, content []byte) {
		paths, err := filepath.Glob(filepath.Join(s.store, "volumes", volumeName, "*."+extension))
		must(t, err)
		content, err = os.ReadFile(slices.Max(paths))
		must(t, err)
		return slices.Max(paths), content
	}
	log, content := only("log")
	spoilPage(t, log, int64(len(bytes.TrimRight(content, "\x00")))+blockBytes) // the first page of the unused tail
	output(t, varve(t, "volume", "check", volumeName, "--store", s.store))
	image := filepath.Join(t.TempDir(), "image")
	output(t, varve(t, "volume", "salvage", volumeName, image, "--store", s.store))
	salvaged, err := os.ReadFile(image)
	must(t, err)
	expectBytes(t, "the salvaged image", salvaged, model)

	// A page holds parts of two blocks.
	data, content := only("data")
	spoilPage(t, data, int64(bytes.Index(content, model[lostOffset:][:blockBytes])))
	s.start()
	for range 2 {
		c = s.dial()
		expect(t, c, 0, model[:lostOffset-blockBytes])
		expect(t, c, lostOffset+blockBytes, model[lostOffset+blockBytes:])
		if err := c.Read(make([]byte, sizeBytes), 0); err == nil {
			t.Fatal("the unreadable blocks were read")
		}
		if got := s.volume().Damaged; len(got) != 1 || got[0].OffsetBytes != lostOffset-blockBytes || got[0].LengthBytes != 2*blockBytes {
			t.Fatalf("volume info reports %+v", got)
		}
		must(t, c.Write(model[:mib/4], 0, true)) // so that compaction has a reason
		s.varve("volume", "compact", volumeName)
	}
	if _, err := os.Lstat(data); err == nil {
		t.Error("compaction has left the file with the bad sector")
	}
	s.stop()
}
