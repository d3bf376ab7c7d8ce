package image

import (
	"bytes"
	"math"
	"math/bits"
)

// These formats have one table of blocks, or none.

func (p *imageFile) checkVDI(l layer) {
	const discarded = math.MaxUint32 - 1 // the number above it is for a block that was never written
	header := p.read(0, 0x180)
	table, data, blockBytes := le32(header[0x154:]), le32(header[0x158:]), le32(header[0x178:])
	for entry, length := range p.table(table, 4, blockBytes, l.SizeBytes) {
		if number := le32(entry); number < discarded {
			p.need(data+number*blockBytes, length)
		}
	}
}

// checkVHD requires room for the footer after all else. A dynamic disk starts with a copy of it.
func (p *imageFile) checkVHD(l layer) {
	const leastFooterBytes = 511
	start, tail := p.read(0, sectorBytes), p.tail(tailBytes)
	if isDifferencingVHD(start, tail) {
		p.fail(errDifferencing)
	}
	if !bytes.HasPrefix(start, []byte(vhdMagic)) {
		dataBytes := l.SizeBytes // which QEMU may take from a geometry that is larger than the disk
		if footer := vhdFooter(tail); len(footer) >= leastFooterBytes {
			dataBytes = min(dataBytes, be.Uint64(footer[48:]))
		}
		p.need(dataBytes, leastFooterBytes)
		return
	}
	header := p.read(be.Uint64(start[16:]), 1024)
	table, entries, blockBytes := be.Uint64(header[16:]), be32(header[28:]), be32(header[32:])
	p.need(table, 4*entries+leastFooterBytes)
	bitmapBytes := wholeSectors(blockBytes / sectorBytes / 8)
	for entry, length := range p.table(table, 4, blockBytes, min(l.SizeBytes, entries*blockBytes)) {
		if sector := be32(entry); sector != math.MaxUint32 {
			p.need(sector*sectorBytes, bitmapBytes+length+leastFooterBytes)
		}
	}
}

func (p *imageFile) checkVHDX(l layer) {
	const (
		regionTable, regionTableBytes = 192 << 10, 64 << 10
		blockTableID                  = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
		stateMask, present            = 7, 6
		offsetShift                   = 20
		// After the entries for each chunk of the disk comes one for a bitmap.
		chunkBytes = 1 << 23 * sectorBytes
	)
	regions, table := p.read(regionTable, regionTableBytes), uint64(0)
	for i := range min(le32(regions[8:]), regionTableBytes/32-1) {
		region := regions[16+32*i:]
		p.need(le.Uint64(region[16:]), le32(region[24:]))
		if string(region[:16]) == blockTableID {
			table = le.Uint64(region[16:])
		}
	}
	for start := uint64(0); start < l.SizeBytes && p.err == nil; start += chunkBytes {
		for entry, length := range p.table(table, 8, l.ClusterBytes, min(chunkBytes, l.SizeBytes-start)) {
			if e := le.Uint64(entry); e&stateMask == present {
				p.need(e>>offsetShift<<offsetShift, length)
			}
			table += 8
		}
		table += 8
	}
}

func (p *imageFile) checkParallels(l layer) {
	const headerBytes = 64
	header := p.read(0, headerBytes)
	clusterBytes, entries := le32(header[28:])*sectorBytes, le32(header[32:])
	unitBytes := clusterBytes
	if string(header[:16]) == oldParallelsMagic {
		unitBytes = sectorBytes
	}
	for entry, length := range p.table(headerBytes, 4, clusterBytes, min(l.SizeBytes, entries*clusterBytes)) {
		if le32(entry) != 0 {
			p.need(le32(entry)*unitBytes, length)
		}
	}
}

// checkDMG needs only the trailer, as all else comes before it.
func (p *imageFile) checkDMG() {
	const trailerBytes = 512
	tail := p.tail(2 * trailerBytes)
	if at := bytes.Index(tail, []byte(dmgMagic)); at < 0 || at+trailerBytes > len(tail) {
		p.refuseAsCut("it has no whole trailer")
	}
}

// checkBochs requires each extent up to the last sector that its bitmap marks as written.
func (p *imageFile) checkBochs(l layer) {
	header := p.read(0, sectorBytes)
	table, entries, bitmapBytes, extentBytes := le32(header[68:]), le32(header[72:]), wholeSectors(le32(header[76:])), le32(header[80:])
	for entry, length := range p.table(table, 4, extentBytes, l.SizeBytes) {
		if le32(entry) == math.MaxUint32 {
			continue
		}
		offset := table + 4*entries + le32(entry)*(bitmapBytes+extentBytes)
		if bitmap := bytes.TrimRight(p.read(offset, (length/sectorBytes+7)/8), "\x00"); len(bitmap) > 0 {
			sectors := 8*(len(bitmap)-1) + bits.Len8(bitmap[len(bitmap)-1])
			p.need(offset+bitmapBytes, min(length, uint64(sectors)*sectorBytes))
		}
	}
}

// checkCloop goes by the last of the blocks' offsets, which is where they end.
func (p *imageFile) checkCloop() {
	const table = 136
	blocks := be32(p.read(table-4, 4))
	p.need(0, be.Uint64(p.read(table+8*blocks, 8)))
}
