package image

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/testenv"
)

// smallBytes is whole sectors, but ends within the last cluster of every format.
const smallBytes = 2*mib + 3*sectorBytes

// smallDisk has data at both ends and a hole between. The last of it does not compress, so
// a compressed cluster that has lost some of it can still be decoded.
func smallDisk() []byte {
	qemuDisk := make([]byte, smallBytes)
	copy(qemuDisk, strings.Repeat("start", 300))
	random := rand.New(rand.NewPCG(1, 1))
	for i := smallBytes - 8*sectorBytes; i < smallBytes; i++ {
		qemuDisk[i] = byte(1 + random.IntN(255))
	}
	return qemuDisk
}

// specimen is a way to make the image "a" from ../disk.raw, with other files if it needs them.
type specimen struct {
	format Format
	script string
	// build makes the files of a format that qemu-img does not write.
	build func(qemuDisk []byte) map[string][]byte
}

func converted(format Format, flags string) specimen {
	return specimen{format: format, script: fmt.Sprintf("qemu-img convert -O %s %s ../disk.raw a", string(format), flags)}
}

// backed is an empty overlay on an image.
func backed(format, base Format) specimen {
	return specimen{format: format, script: fmt.Sprintf("qemu-img convert -O %[2]s ../disk.raw base && qemu-img create -f %[1]s -F %[2]s -b base a", string(format), string(base))}
}

// written is an image as a guest leaves it, with its clusters out of order and partly filled.
func written(format Format, flags string) specimen {
	return specimen{format: format, script: fmt.Sprintf("qemu-img create -f %s %s a 3M && qemu-io -f %[1]s -c 'write 2M 4k' -c 'write 4k 512' a", string(format), flags)}
}

var specimens = []specimen{
	converted(qcow2, ""), converted(qcow2, "-c"), converted(qcow2, "-c -o compression_type=zstd"), converted(qcow2, "-o compat=0.10"),
	converted(qcow2, "-o cluster_size=512"), converted(qcow2, "-c -o cluster_size=1k"), converted(qcow2, "-o extended_l2=on"),
	converted(qcow2, "-o preallocation=metadata"), converted(qcow2, "-o preallocation=full"), converted(qcow2, "-o extended_l2=on,preallocation=metadata"),
	converted(qcow2, "-o data_file=data"), converted(qcow2, "-o data_file=data,data_file_raw=on"),
	converted(qcow, ""), converted(qed, ""), converted(parallels, ""), converted(vdi, ""), converted(vdi, "-o static=on"),
	converted(vmdk, ""), converted(vmdk, "-o subformat=streamOptimized"), converted(vmdk, "-o subformat=monolithicFlat"),
	converted(vmdk, "-o subformat=twoGbMaxExtentSparse"), converted(vmdk, "-o subformat=twoGbMaxExtentFlat"),
	converted(vhd, ""), converted(vhd, "-o subformat=fixed,force_size=on"),
	converted(vhdx, "-o block_size=1M"), converted(vhdx, "-o block_size=1M,subformat=fixed"),
	written(qcow2, ""), written(qcow2, "-o extended_l2=on"), written(qcow, ""), written(qed, ""), written(vmdk, "-o zeroed_grain=on"),
	written(vdi, ""), written(vhd, ""), written(vhdx, ""), written(parallels, ""),
	backed(qcow2, qcow2), backed(qed, vdi), backed(vmdk, vmdk),
	{format: qcow2, script: "qemu-img create -f qcow2 a 3M && qemu-io -c 'write -c 0 64k' a"},
	{format: qcow, script: "qemu-img create -f qcow a 3M && qemu-io -c 'write -c 0 4k' a"},
	{format: vmdk, script: "qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse a 2049M && qemu-io -c 'write 2G 4k' a"},
	{format: vhdx, script: "qemu-img create -f vhdx -o block_size=1M a 4097M && qemu-io -c 'write 4G 4k' a"},
	{format: vmdk, script: "with a footer", build: buildVMDKStream}, {format: vmdk, script: "COWD", build: buildCOWD},
	{format: vmdk, script: "seSparse", build: buildSESparse},
	{format: dmg, build: buildDMG}, {format: bochs, build: buildBochs}, {format: cloop, build: buildCloop},
}

func shell(t *testing.T, script string) {
	t.Helper()
	if out, err := exec.Command("sh", "-c", script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// workspace makes an empty working directory, with disk.raw in its parent.
func workspace(t *testing.T) {
	t.Helper()
	testenv.Need(t, "qemu-img", "qemu-nbd", "qemu-io")
	t.Chdir(t.TempDir())
	must(t, errors.Join(os.WriteFile("disk.raw", smallDisk(), 0o600), os.Mkdir("image", 0o700)))
	t.Chdir("image")
}

// forEachFile calls try with each file of each specimen, which it may cut, and with QEMU's
// description of the whole image.
func forEachFile(t *testing.T, specimens []specimen, try func(t *testing.T, s specimen, chain []layer, name string, sizeBytes int64)) {
	for _, s := range specimens {
		t.Run(s.format.String()+" "+s.script, func(t *testing.T) {
			workspace(t)
			if s.build == nil {
				shell(t, s.script)
			} else {
				for name, content := range s.build(smallDisk()) {
					must(t, os.WriteFile(name, content, 0o600))
				}
			}
			chain, err := describe(t.Context(), "a", s.format, true)
			must(t, err)
			names, err := filepath.Glob("*")
			must(t, err)
			for _, name := range names {
				whole, err := os.ReadFile(name)
				must(t, err)
				try(t, s, chain, name, int64(len(whole)))
				must(t, os.WriteFile(name, whole, 0o600))
			}
		})
	}
}

// imported returns the size and the blocks of the image "a".
func imported(t *testing.T, format Format) ([]byte, error) {
	t.Helper()
	stream, _, err := send(t, "a", SourceOptions{Format: format, FollowReferences: true})
	if err != nil {
		return nil, err
	}
	return ranges(t, stream), nil
}

// Whatever length a file is cut to, the image is refused or reads as the whole one does. The
// check is given every length near an end or a sector's edge, and some between. The shortest
// file that it accepts has lost the most, so that one is imported.
func TestCutImagesAreRefusedOrExact(t *testing.T) {
	quick := []specimen{converted(qcow2, ""), converted(qcow2, "-c"), converted(vdi, ""), backed(qed, vdi)}
	forEachFile(t, testenv.Size(quick, specimens), func(t *testing.T, s specimen, chain []layer, name string, sizeBytes int64) {
		format := s.format
		if chain[0].SizeBytes > 4<<30 && format == vhdx { // of which QEMU maps no holes
			checkOnlyTheEnd(t, chain, sizeBytes)
			return
		}
		want, err := imported(t, "")
		must(t, err)
		if s.build != nil {
			qemu(t, "compare", "-f", "raw", "-F", string(format), "../disk.raw", "a")
		}
		whole, err := os.ReadFile(name)
		must(t, err)
		shortest, refused := sizeBytes, false
		for length := sizeBytes - 1; length >= 0; length = nextCut(length, sizeBytes) {
			must(t, os.Truncate(name, length))
			switch _, err := checkWhole(t.Context(), chain); {
			case err == nil && refused:
				t.Fatalf("%d of %d bytes of %s pass, though more did not", length, sizeBytes, name)
			case err == nil:
				shortest = length
			case !errors.Is(err, errCutShort):
				t.Fatalf("%d of %d bytes of %s: %v", length, sizeBytes, name, err)
			default:
				refused = true
			}
		}
		for _, length := range slices.Compact([]int64{sizeBytes - 1, shortest, shortest - 1}) {
			must(t, os.WriteFile(name, whole[:length], 0o600))
			if got, err := imported(t, format); err == nil && !bytes.Equal(got, want) {
				t.Errorf("%d of %d bytes of %s were imported as other data", length, sizeBytes, name)
			}
		}
	})
}

// nextCut steps by bytes near both ends of a file, and elsewhere to an edge of a sector or to
// the byte before one.
func nextCut(length, sizeBytes int64) int64 {
	if near := testenv.Size[int64](20, 1100); length < near || length > sizeBytes-near || length%sectorBytes == 0 {
		return length - 1
	}
	step := int64(sectorBytes)
	for sizeBytes/step > testenv.Size[int64](16, 512) {
		step *= 2
	}
	return length &^ (step - 1)
}

func checkOnlyTheEnd(t *testing.T, chain []layer, sizeBytes int64) {
	_, err := checkWhole(t.Context(), chain)
	must(t, err)
	must(t, os.Truncate("a", sizeBytes-1))
	_, err = checkWhole(t.Context(), chain)
	expect(t, err, "cut short")
}

func TestAShortLastClusterIsWhole(t *testing.T) {
	for format, clusterBytes := range map[Format]int64{qcow2: 64 << 10, vdi: mib} {
		workspace(t)
		shell(t, converted(format, "").script)
		want, err := imported(t, "")
		must(t, err)
		info, err := os.Stat("a")
		must(t, err)
		end := info.Size() - clusterBytes + smallBytes%clusterBytes
		must(t, os.Truncate("a", end))
		got, err := imported(t, "")
		if must(t, err); !bytes.Equal(got, want) {
			t.Errorf("the %s image changed", format)
		}
		must(t, os.Truncate("a", end-1))
		_, err = imported(t, "")
		expect(t, err, "a is cut short")
	}
}

func TestRawBackingFiles(t *testing.T) {
	workspace(t)
	shell(t, backed(qcow2, Raw).script)
	chain, err := describe(t.Context(), "a", qcow2, true)
	must(t, err)
	for _, lostBytes := range []int64{0, 1, sectorBytes, 60000, smallBytes} {
		must(t, os.Truncate("base", smallBytes-lostBytes))
		if warning, err := checkWhole(t.Context(), chain); (warning != "") != (lostBytes > 0) || err != nil {
			t.Errorf("without %d bytes: warning %q, error %v", lostBytes, warning, err)
		}
	}
}

// QEMU's JSON has replacement characters for the bytes of a name that are not UTF-8.
func TestNamesThatAreNotUTF8(t *testing.T) {
	workspace(t)
	const directory = "../caf\xe9"
	if err := os.Mkdir(directory, 0o700); err != nil {
		t.Skipf("the file system refuses the name: %v", err)
	}
	t.Chdir(directory)
	shell(t, backed(qcow2, vdi).script)
	_, err := imported(t, "")
	must(t, err)
	must(t, os.Truncate("base", mib))
	_, err = imported(t, "")
	expect(t, err, "base is cut short")
}

// Early versions of QEMU rounded a fixed VHD's geometry up, but not its file.
func TestAFixedVHDWithALargerGeometryIsWhole(t *testing.T) {
	workspace(t)
	shell(t, converted(vhd, "-o subformat=fixed").script)
	file, err := os.ReadFile("a")
	must(t, err)
	footer := file[len(file)-sectorBytes:]
	be.PutUint64(footer[40:], smallBytes)
	be.PutUint64(footer[48:], smallBytes)
	clear(footer[64:68])
	var sum uint32
	for _, b := range footer {
		sum += uint32(b)
	}
	be.PutUint32(footer[64:], ^sum)
	must(t, os.WriteFile("a", slices.Concat(file[:smallBytes], footer), 0o600))
	_, err = imported(t, "")
	must(t, err)
	must(t, os.WriteFile("a", slices.Concat(file[:smallBytes-sectorBytes], footer), 0o600))
	_, err = imported(t, "")
	expect(t, err, "a is cut short")
}

func TestADescriptorThatIsWrittenByHandIsWhole(t *testing.T) {
	workspace(t)
	must(t, os.WriteFile("extent", smallDisk(), 0o600))
	text := "version=1\nCID=1\nparentCID=ffffffff\ncreateType=\"twoGbMaxExtentFlat\"\n" +
		"RW 8 FLAT \"extent\" 0\nRW 0 FLAT \"unused\" 0\nRW 16 FLAT \"extent\" 8\n"
	must(t, os.WriteFile("a", []byte(text), 0o600))
	_, err := imported(t, "")
	must(t, err)
}

func TestAnExtentThatQEMUWouldSkipIsRefused(t *testing.T) {
	workspace(t)
	must(t, os.WriteFile("extent", smallDisk(), 0o600))
	for _, skipped := range []string{`RDONLY 8 FLAT "extent" 8`, `NOACCESS 8 FLAT "extent" 8`, `RW 8 ZERO`, `RW 8 VMFSRDM "extent"`} {
		text := "version=1\nCID=1\nparentCID=ffffffff\ncreateType=\"twoGbMaxExtentFlat\"\n" +
			"RW 8 FLAT \"extent\" 0\n" + skipped + "\nRW 8 FLAT \"extent\" 16\n"
		must(t, os.WriteFile("a", []byte(text), 0o600))
		_, err := imported(t, "")
		expect(t, err, "an extent that QEMU cannot read")
	}
}

// A file of a few MiB can have one L2 table stand for them all, and so list 2^36 clusters.
func TestFollowingTablesHasATimeLimit(t *testing.T) {
	const clusterBytes, tables = 2 * mib, 2 * mib / 8
	const diskBytes = tables * tables * clusterBytes
	t.Chdir(t.TempDir())
	header := record(be, clusterBytes, map[int]any{0: "QFI\xfb", 4: uint32(2), 20: uint32(21), 24: uint64(diskBytes), 36: uint32(tables), 40: uint64(clusterBytes)})
	l1 := bytes.Repeat(be.AppendUint64(nil, 2*clusterBytes), tables)
	must(t, os.WriteFile("a", slices.Concat(header, l1, make([]byte, clusterBytes)), 0o600))
	defer func(old time.Duration) { checkTimeout = old }(checkTimeout)
	checkTimeout = 10 * time.Millisecond
	_, err := checkWhole(t.Context(), []layer{{Name: "a", Format: qcow2, SizeBytes: diskBytes}})
	expect(t, err, "its tables take more than 10ms")
}

func TestABackingFileBehindAProtocolIsChecked(t *testing.T) {
	workspace(t)
	shell(t, `qemu-img convert -O vdi ../disk.raw base && qemu-img create -f qcow2 -F vdi -b 'blkdebug::'"$PWD/base" a`)
	_, err := imported(t, "")
	must(t, err)
	must(t, os.Truncate("base", mib))
	_, err = imported(t, "")
	expect(t, err, "cut short")
}

// A fixed VHD and a DMG have their signatures at the end, so a cut makes them look raw.
func TestALostSignatureDoesNotMakeAnImageRaw(t *testing.T) {
	t.Chdir(t.TempDir())
	qemuDisk := smallDisk()[:blockBytes]
	fixed := slices.Concat(qemuDisk, []byte(vhdMagic+"\x00\x00\x00\x02"), zeros[:500])
	packed := buildDMG(qemuDisk)["a"]
	listed := slices.Concat(qemuDisk, []byte(fmt.Sprintf("%-1024s", "<plist>")))
	for _, c := range []struct {
		name        string
		content     []byte
		least, most int
	}{
		{"a.img", fixed, len(qemuDisk) + 4, len(fixed) - 2},
		{"a.vhd", fixed, len(qemuDisk) - 1, len(qemuDisk) + 4},
		{"a.img", packed, 64, len(packed) - 1},
		{"a.dmg", listed, len(qemuDisk) + 1, len(listed)},
	} {
		for length := c.least; length <= c.most; length += testenv.Size(31, 1) {
			must(t, os.WriteFile(c.name, c.content[:length], 0o600))
			if _, _, err := send(t, c.name, SourceOptions{}); err == nil {
				t.Fatalf("%d of %d bytes were accepted as %s", length, len(c.content), c.name)
			}
		}
	}
	must(t, os.WriteFile("raw.dmg", qemuDisk, 0o600))
	_, _, err := send(t, "raw.dmg", SourceOptions{})
	must(t, err)
}
