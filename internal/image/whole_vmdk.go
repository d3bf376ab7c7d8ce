package image

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const (
	// maxDescriptorBytes is as much of a descriptor as QEMU reads.
	maxDescriptorBytes = 1 << 20
	// fullExtentSectors is the least that any extent but the last has in a split disk.
	fullExtentSectors = 2047 << 20 / sectorBytes
)

var (
	// vmdkExtent matches a descriptor's line for a file that QEMU reads: its sectors, type, name
	// and first sector. QEMU skips a line that has no sectors.
	vmdkExtent = regexp.MustCompile(`(?m)^[ \t]*RW\s+0*([1-9]\d*)\s+(FLAT|VMFS|SPARSE|VMFSSPARSE|SESPARSE)\s+"([^"\r\n]+)"(?:[ \t]+(\d+))?`)
	// anyVMDKExtent also matches those that QEMU skips without a word, which shifts the rest of the disk.
	anyVMDKExtent = regexp.MustCompile(`(?m)^[ \t]*(?:RW|RDONLY|NOACCESS)\s+0*[1-9].*`)
)

// checkVMDK takes a sparse file, or a descriptor of other files, bare or in a sparse file
// that has no capacity.
func (p *imageFile) checkVMDK() {
	switch header := p.read(0, 44); {
	case reference(vmdk, header) == "":
		p.checkSparseExtent()
	case string(header[:4]) == "KDMV":
		p.checkDescriptor(le.Uint64(header[28:]) * sectorBytes)
	default:
		p.checkDescriptor(0)
	}
}

func (p *imageFile) checkDescriptor(offset uint64) {
	if p.need(offset, 1); p.err != nil {
		return
	}
	content, _, _ := bytes.Cut(p.read(offset, min(p.sizeBytes-offset, maxDescriptorBytes)), []byte{0})
	text := string(content)
	lines := vmdkExtent.FindAllStringSubmatch(text, -1)
	if len(lines) == 0 {
		p.refuseAsCut("it names no extent")
		return
	}
	// A descriptor that has lost extents describes a smaller disk. The disk database follows the
	// last extent, unless the descriptor was written by hand. Without it, the list is taken to be
	// cut if it ends within a line, or with a full extent of a split disk.
	last := lines[len(lines)-1]
	rest := text[strings.LastIndex(text, last[0])+len(last[0]):]
	lastSectors, _ := strconv.ParseUint(last[1], 10, 64) // QEMU has accepted it
	mayGoOn := strings.Contains(text, `"twoGbMaxExtent`) && lastSectors >= fullExtentSectors
	if !strings.Contains(rest, "ddb.") && (mayGoOn || strings.HasPrefix(strings.TrimSpace(rest), "R")) {
		p.refuseAsCut("it ends with its list of extents")
	}
	for _, line := range anyVMDKExtent.FindAllString(text, -1) {
		if !vmdkExtent.MatchString(line) {
			p.fail(fmt.Errorf("it has an extent that QEMU cannot read, %.80q: convert it with VMware's tools first", line))
		}
	}
	for _, line := range lines {
		sectors, _ := strconv.ParseUint(line[1], 10, 64) // QEMU has accepted it
		first, _ := strconv.ParseUint(line[4], 10, 64)   // none is 0
		switch kind, name := line[2], beside(p.name, line[3]); kind {
		case "FLAT", "VMFS":
			p.open(name, func(extent *imageFile) { extent.need(first*sectorBytes, sectors*sectorBytes) })
		case "SPARSE", "VMFSSPARSE":
			p.open(name, (*imageFile).checkSparseExtent)
		case "SESPARSE":
			p.open(name, (*imageFile).checkSESparseExtent)
		}
	}
}

// checkSparseExtent follows the grain directory and the grain tables, whose unit is the sector.
func (p *imageFile) checkSparseExtent() {
	const (
		directoryAtEnd = math.MaxUint64
		zeroGrain      = 1
		markersFlag    = 1 << 17 // each grain is compressed, and follows its address and length
		markerBytes    = 12
	)
	header := p.read(0, sectorBytes)
	capacity, grain, directory, tableEntries, flags := le32(header[12:]), le32(header[16:]), le32(header[20:]), uint64(4096), uint64(0)
	if string(header[:4]) != "COWD" {
		if le.Uint64(header[56:]) == directoryAtEnd { // a stream ends with the true header and one more sector
			header = p.read(wholeSectors(p.sizeBytes)-2*sectorBytes, 2*sectorBytes)
			if string(header[:4]) != "KDMV" {
				p.refuseAsCut("it has no footer")
			}
		}
		capacity, grain, directory, tableEntries, flags = le.Uint64(header[12:]), le.Uint64(header[20:]), le.Uint64(header[56:]), le32(header[44:]), le32(header[8:])
	}
	var lastMarker uint64
	for entry, diskBytes := range p.table(directory*sectorBytes, 4, tableEntries*grain*sectorBytes, capacity*sectorBytes) {
		if le32(entry) == 0 {
			continue
		}
		for entry, length := range p.table(le32(entry)*sectorBytes, 4, grain*sectorBytes, diskBytes) {
			switch sector := le32(entry); {
			case sector <= zeroGrain:
			case flags&markersFlag != 0:
				lastMarker = max(lastMarker, sector*sectorBytes)
			default:
				p.need(sector*sectorBytes, length)
			}
		}
	}
	if lastMarker != 0 {
		p.need(lastMarker, markerBytes+le32(p.read(lastMarker, markerBytes)[8:]))
	}
}

// checkSESparseExtent does the same for the snapshots of ESXi, whose entries are numbers of
// tables and grains. The top four bits of an entry are its kind.
func (p *imageFile) checkSESparseExtent() {
	const allocated = 3
	header := p.read(0, sectorBytes)
	inBytes := func(offset int) uint64 { return le.Uint64(header[offset:]) * sectorBytes }
	diskBytes, grainBytes, tableBytes, directory, tables, grains := inBytes(16), inBytes(24), inBytes(32), inBytes(128), inBytes(144), inBytes(192)
	for entry, diskBytes := range p.table(directory, 8, tableBytes/8*grainBytes, diskBytes) {
		if le.Uint64(entry) == 0 {
			continue
		}
		for entry, length := range p.table(tables+le32(entry)*tableBytes, 8, grainBytes, diskBytes) {
			if e := le.Uint64(entry); e>>60 == allocated {
				number := e&(1<<48-1)<<12 | e>>48&(1<<12-1) // the low 12 bits are stored above the others
				p.need(grains+number*grainBytes, length)
			}
		}
	}
}
