package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"strings"
)

// QEMU reads zeros past the end of a file, so it cannot be asked whether an image is whole:
// lost data reads as zeros, and a lost table as space that was never written. A checker
// follows the image's tables itself, and requires every byte that the disk's content depends
// on to be in its file. Nothing else is required, so a cluster may end where the disk does.

const (
	sectorBytes = 512
	// tableChunkBytes is how much of a table is held in memory at once.
	tableChunkBytes = 64 << 10
)

// checkTimeout bounds the check of an image, whose tables may all be one that is followed
// again and again. Tests lower it.
var checkTimeout = toolTimeout

var (
	errCutShort = errors.New("cut short")
	errHeader   = errors.New("its header is damaged: get a sound copy")
)

// layer is what qemu-img info says of an image, or of one of its backing files.
type layer struct {
	Name         string `json:"filename"`
	Format       Format `json:"format"`
	SizeBytes    uint64 `json:"virtual-size"`
	ClusterBytes uint64 `json:"cluster-size"`
	Backing      string `json:"backing-filename"`
	Encrypted    bool   `json:"encrypted"`
	Specific     struct {
		Data struct {
			DataFile string `json:"data-file"`
		} `json:"data"`
	} `json:"format-specific"`
}

// checker checks the files of one image. It keeps the first error, after which reads give
// zeros and tables are empty.
type checker struct {
	ctx     context.Context
	err     error
	warning string
}

// imageFile is one of an image's files.
type imageFile struct {
	*checker
	name      string
	content   io.ReaderAt
	sizeBytes uint64
}

// checkWhole returns an error unless an image and its backing files, in that order, are
// whole. The warning is about a file of which that cannot be known.
func checkWhole(ctx context.Context, chain []layer) (warning string, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, checkTimeout, fmt.Errorf("its tables take more than %v to read: check it with qemu-img check", checkTimeout))
	defer cancel()
	c := &checker{ctx: ctx}
	for i, l := range chain {
		c.open(l.Name, func(p *imageFile) {
			switch l.Format {
			case qcow:
				p.checkQCOW(l)
			case qcow2:
				if name := l.Specific.Data.DataFile; name != "" {
					c.open(name, func(data *imageFile) { p.checkQCOW2(l, data) })
				} else {
					p.checkQCOW2(l, p)
				}
			case qed:
				p.checkQED(l)
			case vmdk:
				p.checkVMDK()
			case vdi:
				p.checkVDI(l)
			case vhd:
				p.checkVHD(l)
			case vhdx:
				p.checkVHDX(l)
			case parallels:
				p.checkParallels(l)
			case dmg:
				p.checkDMG()
			case bochs:
				p.checkBochs(l)
			case cloop:
				p.checkCloop()
			case Raw:
				p.checkRawBacking(chain[max(i-1, 0)].SizeBytes)
			}
		})
	}
	return c.warning, c.err
}

// open calls check with a file. One that QEMU names by a protocol is read through QEMU.
func (c *checker) open(name string, check func(*imageFile)) {
	if c.err != nil {
		return
	}
	if hasProtocol(name) {
		d, err := openQEMUDisk(c.ctx, name, Raw, "--read-only")
		if c.fail(err); err == nil {
			defer func() { _ = d.abort(nil) }()
			check(&imageFile{c, name, d, uint64(d.conn.SizeBytes)})
		}
		return
	}
	file, err := os.Open(name)
	if c.fail(err); err != nil {
		return
	}
	defer func() { _ = file.Close() }() // it was only read
	sizeBytes, err := file.Seek(0, io.SeekEnd)
	c.fail(err)
	check(&imageFile{c, name, file, uint64(sizeBytes)})
}

func hasProtocol(name string) bool {
	first, _, _ := strings.Cut(name, "/")
	return strings.Contains(first, ":")
}

// beside returns where QEMU looks for a backing file or an extent that an image names.
func beside(image, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	directory, _ := filepath.Split(image)
	return directory + name
}

func (c *checker) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// refuseAsCut refuses the file for a reason.
func (p *imageFile) refuseAsCut(format string, args ...any) {
	p.fail(fmt.Errorf("%s is %w (%s): get a whole copy", filepath.Base(p.name), errCutShort, fmt.Sprintf(format, args...)))
}

func (p *imageFile) has(offset, length uint64) bool {
	return length == 0 || offset <= p.sizeBytes && length <= p.sizeBytes-offset
}

// need requires a range to be in the file.
func (p *imageFile) need(offset, length uint64) {
	if !p.has(offset, length) {
		p.refuseAsCut("it has %d bytes, and needs at least %d", p.sizeBytes, max(offset+length, offset, length))
	}
}

// read requires a range, and returns it.
func (p *imageFile) read(offset, length uint64) []byte {
	buffer := make([]byte, length)
	p.need(offset, length)
	if p.fail(context.Cause(p.ctx)); p.err == nil && length > 0 {
		_, err := p.content.ReadAt(buffer, int64(offset))
		p.fail(err)
	}
	return buffer
}

// tail returns the last bytes, or all of a shorter file.
func (p *imageFile) tail(length uint64) []byte {
	length = min(length, p.sizeBytes)
	return p.read(p.sizeBytes-length, length)
}

// table requires a table that maps diskBytes of the disk, unitBytes with each entry. It yields
// each entry and how much of the disk that one maps, which is less only for the last.
func (p *imageFile) table(offset, entryBytes, unitBytes, diskBytes uint64) iter.Seq2[[]byte, uint64] {
	return func(yield func([]byte, uint64) bool) {
		if unitBytes == 0 {
			p.read(offset, entryBytes) // the header may be zeros because it is missing
			p.fail(errHeader)
		}
		var chunk []byte
		for at, left := offset, diskBytes; left > 0 && p.err == nil; left -= min(unitBytes, left) {
			if len(chunk) == 0 {
				chunk = p.read(at, min((left-1)/unitBytes+1, tableChunkBytes/entryBytes)*entryBytes)
				at += uint64(len(chunk))
			}
			if p.err != nil || !yield(chunk[:entryBytes], min(unitBytes, left)) {
				return
			}
			chunk = chunk[entryBytes:]
		}
	}
}

// checkRawBacking can only warn: the file does not record its length, and an image may have
// been made larger than its backing file.
func (p *imageFile) checkRawBacking(imageBytes uint64) {
	if p.sizeBytes < imageBytes {
		p.warning = fmt.Sprintf("the raw backing file %s has %d bytes and the disk %d, so the rest is taken for zeros: check that the file is whole",
			filepath.Base(p.name), p.sizeBytes, imageBytes)
	}
}

func wholeSectors(sizeBytes uint64) uint64 { return (sizeBytes + sectorBytes - 1) &^ (sectorBytes - 1) }
