// Package image turns disk image files into backup streams, and back.
//
// Raw images are read and written here. Other formats go through QEMU's tools, with no
// copy in between. Nothing that is known to be another format is taken for raw, an image
// that is cut short is refused, no other file is opened just because an image names it, and
// a file is replaced only by a whole one.
package image

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Format is an image format, by QEMU's name for it.
type Format string

// The formats of image files.
const (
	Raw       Format = "raw"
	qcow      Format = "qcow"
	qcow2     Format = "qcow2"
	qed       Format = "qed"
	vmdk      Format = "vmdk"
	vdi       Format = "vdi"
	vhd       Format = "vpc"
	vhdx      Format = "vhdx"
	parallels Format = "parallels"
	dmg       Format = "dmg"
	bochs     Format = "bochs"
	cloop     Format = "cloop"
)

const (
	vhdMagic          = "conectix"
	dmgMagic          = "koly\x00\x00\x00\x04"
	oldParallelsMagic = "WithoutFreeSpace"
)

var be, le = binary.BigEndian, binary.LittleEndian

func be32(p []byte) uint64 { return uint64(be.Uint32(p)) }
func le32(p []byte) uint64 { return uint64(le.Uint32(p)) }

// ErrFormat means that a name stands for no format that can be used.
var ErrFormat = errors.New("unusable image format")

var (
	writable = []Format{Raw, qcow2, vmdk, vdi, vhd, vhdx, qcow, qed, parallels}
	readOnly = []Format{dmg, bochs, cloop}
	// packedExtensions are of files that hold an image, but are not one.
	packedExtensions = []string{"gz", "tgz", "xz", "zst", "bz2", "lz4", "lz", "lzma", "zip", "7z", "tar", "ova"}
)

// ParseFormat reads the name of a format.
func ParseFormat(name string) (Format, error) {
	format := Format(strings.ToLower(name))
	if format == "vhd" {
		format = vhd
	}
	if !slices.Contains(writable, format) && !slices.Contains(readOnly, format) {
		return "", fmt.Errorf("%w %q: use raw, qcow2, vmdk, vdi, vhd, vhdx, qcow, qed or parallels", ErrFormat, name)
	}
	return format, nil
}

func (f Format) String() string {
	if f == vhd {
		return "vhd"
	}
	return string(f)
}

// formatOfName goes by a file's extension.
func formatOfName(path string) (Format, error) {
	extension := strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
	if slices.Contains(packedExtensions, extension) {
		return "", fmt.Errorf("%w .%s: compress or unpack in a pipe, with - as the file, or add --format", ErrFormat, extension)
	}
	if format, err := ParseFormat(extension); err == nil {
		return format, nil
	}
	return Raw, nil
}

const (
	headBytes = 4096
	tailBytes = 512
)

// signatures are what files have at an offset. One with no format cannot be imported as it is.
var signatures = []struct {
	offset int
	magic  string
	format Format
	what   string
}{
	{0, "QFI\xfb\x00\x00\x00\x01", qcow, ""},
	{0, "QFI\xfb", qcow2, ""},
	{0, "QED\x00", qed, ""},
	{0, "KDMV", vmdk, ""},
	{0, "COWD", vmdk, ""},
	{64, "\x7f\x10\xda\xbe", vdi, ""},
	{0, vhdMagic, vhd, ""},
	{0, "vhdxfile", vhdx, ""},
	{0, oldParallelsMagic, parallels, ""},
	{0, "WithouFreSpacExt", parallels, ""},
	{0, "Bochs Virtual HD Image", bochs, ""},
	{0, "#!/bin/sh\n#V2.0 Format\n", cloop, ""},
	{0, "\x1f\x8b\x08", "", "compressed with gzip: unpack it first"},
	{0, "\xfd7zXZ\x00", "", "compressed with xz: unpack it first"},
	{0, "\x28\xb5\x2f\xfd", "", "compressed with zstd: unpack it first"},
	{1, "\x2a\x4d\x18", "", "compressed with zstd or lz4: unpack it first"},
	{4, "1AY&SY", "", "compressed with bzip2: unpack it first"},
	{0, "\x04\x22\x4d\x18", "", "compressed with lz4: unpack it first"},
	{0, "LZIP\x01", "", "compressed with lzip: unpack it first"},
	{0, "\x89LZO\x00", "", "compressed with lzop: unpack it first"},
	{0, "PK\x03\x04", "", "a zip archive: unpack it first"},
	{0, "7z\xbc\xaf\x27\x1c", "", "a 7z archive: unpack it first"},
	{257, "ustar", "", "a tar or OVA archive: unpack it first"},
	{0, "\x3a\xff\x26\xed", "", "an Android sparse image: convert it with simg2img first"},
	{0, "VMA\x00", "", "a Proxmox backup: extract it first"},
	{0, "VARVEBAK", "", "a backup stream: give it to 'varve snapshot receive'"},
	{0, "LUKS\xba\xbe", "", "encrypted with LUKS: decrypt it first"},
}

// vmdkDescriptor matches the text that stands for a VMDK's other files.
var vmdkDescriptor = regexp.MustCompile(`\A(\x{feff})?\s*(# Disk DescriptorFile|(#.*\n\s*)*version=\d\r?\n)`)

// detect goes by the first headBytes and the last tailBytes of a file.
func detect(head, tail []byte) (Format, error) {
	for _, s := range signatures {
		if !bytes.HasPrefix(head[min(s.offset, len(head)):], []byte(s.magic)) {
			continue
		}
		if s.format == "" {
			return "", fmt.Errorf("it is %s, or add --format raw to import its bytes as they are", s.what)
		}
		return s.format, nil
	}
	switch {
	case vmdkDescriptor.Match(head):
		return vmdk, nil
	case vhdFooter(tail) != nil:
		return vhd, nil
	case bytes.HasPrefix(tail, []byte(dmgMagic)):
		return dmg, nil
	case endsWithin(tail, vhdMagic+"\x00\x00\x00"):
		return "", errLostEnd(vhd)
	case endsWithin(tail, dmgMagic) || startsAsDMG(head):
		return "", errLostEnd(dmg)
	}
	return Raw, nil
}

// errLostEnd is for the formats that have their signature at the end.
func errLostEnd(format Format) error {
	return fmt.Errorf("it looks like a %s image that is %w: get a whole copy, or add --format raw to import its bytes as they are", format, errCutShort)
}

// endsWithin reports whether a file ends in the middle of a last sector that starts with magic.
func endsWithin(tail []byte, magic string) bool {
	const leastBytes = 4 // fewer could be chance
	for n := leastBytes; n < len(magic); n++ {
		if bytes.HasSuffix(tail, []byte(magic[:n])) {
			return true
		}
	}
	return bytes.Contains(tail, []byte(magic))
}

// startsAsDMG recognizes the first block of a DMG that is compressed with zlib or LZFSE.
func startsAsDMG(head []byte) bool {
	if bytes.HasPrefix(head, []byte("bvx2")) || bytes.HasPrefix(head, []byte("bvxn")) {
		return true
	}
	block, err := zlib.NewReader(bytes.NewReader(head))
	if err != nil {
		return false
	}
	n, err := io.Copy(io.Discard, block)
	return n > 0 && (err == nil || errors.Is(err, io.ErrUnexpectedEOF))
}

// vhdFooter finds the footer, which early writers made a byte shorter.
func vhdFooter(tail []byte) []byte {
	if at := bytes.Index(tail, []byte(vhdMagic)); at == 0 || at == 1 {
		return tail[at:]
	}
	return nil
}

// reference says what other file an image needs, if its header shows one. QEMU opens
// some of those, which may be URLs, even to describe the image.
func reference(format Format, head []byte) string {
	head = append(slices.Clone(head), make([]byte, headBytes)...)
	switch magic := string(head[:4]); {
	case (format == qcow || format == qcow2) && magic == "QFI\xfb":
		if be.Uint32(head[4:]) >= 3 && be.Uint64(head[72:])&qcow2DataFile != 0 {
			return "an external data file"
		} else if be.Uint64(head[8:]) != 0 {
			return "a backing file"
		}
	case format == qed && magic == "QED\x00" && le.Uint64(head[16:])&1 != 0:
		return "a backing file"
	case format == vmdk && magic != "COWD" && (magic != "KDMV" || le.Uint64(head[12:]) == 0):
		return "extent files" // a descriptor, bare or in a sparse file with no capacity
	}
	return ""
}

// isDifferencingVHD matters because QEMU reads one as if its parent were all zeros.
func isDifferencingVHD(head, tail []byte) bool {
	const typeOffset, differencing = 60, 4
	return slices.ContainsFunc([][]byte{vhdFooter(head), vhdFooter(tail)}, func(footer []byte) bool {
		return len(footer) >= typeOffset+4 && be.Uint32(footer[typeOffset:]) == differencing
	})
}
