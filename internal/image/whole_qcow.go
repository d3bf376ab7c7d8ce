package image

import (
	"bytes"
	"compress/flate"
	"io"
	"math/bits"

	"github.com/klauspost/compress/zstd"
)

// The incompatible features of qcow2 that decide where its data lies.
const (
	qcow2DataFile    = 1 << 2
	qcow2Zstd        = 1 << 3
	qcow2Subclusters = 1 << 4
)

// checkQCOW2 follows the L1 and L2 tables. The clusters are in data, which may be p.
func (p *imageFile) checkQCOW2(l layer, data *imageFile) {
	const (
		offsetMask      = 1<<56 - 1<<9
		zeroFlag        = 1
		compressedFlag  = 1 << 62
		copiedFlag      = 1 << 63 // in a data file it tells offset 0 from no offset
		subclusterCount = 32
	)
	header := p.read(0, 80)
	clusterBits, l1 := be.Uint32(header[20:]), be.Uint64(header[40:])
	clusterBytes, entryBytes, features := uint64(1)<<clusterBits, uint64(8), uint64(0)
	if be.Uint32(header[4:]) >= 3 {
		features = be.Uint64(header[72:])
	}
	if features&qcow2Subclusters != 0 {
		entryBytes = 16
	}
	for entry, diskBytes := range p.table(l1, 8, clusterBytes/entryBytes*clusterBytes, l.SizeBytes) {
		l2 := be.Uint64(entry) & offsetMask
		if l2 == 0 {
			continue
		}
		for entry, length := range p.table(l2, entryBytes, clusterBytes, diskBytes) {
			switch e := be.Uint64(entry); {
			case e&compressedFlag != 0:
				offsetBits := 62 - (clusterBits - 8)
				offset, moreSectors := e&(1<<offsetBits-1), e&(compressedFlag-1)>>offsetBits
				p.needCompressed(offset, (moreSectors+1)*sectorBytes-offset%sectorBytes, clusterBytes, features&qcow2Zstd != 0)
			case features&qcow2Subclusters != 0:
				used := uint64(bits.Len32(be.Uint32(entry[12:])))
				data.need(e&offsetMask, min(length, used*clusterBytes/subclusterCount))
			case e&zeroFlag == 0 && e&(offsetMask|copiedFlag) != 0:
				data.need(e&offsetMask, length)
			}
		}
	}
}

// needCompressed requires a compressed cluster, whose length is recorded only to the sector.
// If the file ends before that, only decompressing tells whether anything is missing.
func (p *imageFile) needCompressed(offset, mostBytes, clusterBytes uint64, isZstd bool) {
	if p.has(offset, mostBytes) {
		return
	}
	if p.need(offset, 1); p.err != nil {
		return
	}
	stored := bytes.NewReader(p.read(offset, p.sizeBytes-offset))
	var cluster io.Reader = flate.NewReader(stored)
	if isZstd {
		decoder, err := zstd.NewReader(stored, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(128<<20))
		if p.fail(err); err != nil {
			return
		}
		defer decoder.Close()
		cluster = decoder
	}
	if _, err := io.CopyN(io.Discard, cluster, int64(clusterBytes)); err != nil {
		p.refuseAsCut("it ends within a compressed cluster")
	}
}

func (p *imageFile) checkQCOW(l layer) {
	const compressedFlag = 1 << 63
	header := p.read(0, 48)
	clusterBits, l2Bits, l1 := header[32], header[33], be.Uint64(header[40:])
	for entry, diskBytes := range p.table(l1, 8, 1<<(clusterBits+l2Bits), l.SizeBytes) {
		if be.Uint64(entry) == 0 {
			continue
		}
		for entry, length := range p.table(be.Uint64(entry), 8, 1<<clusterBits, diskBytes) {
			if e, offsetBits := be.Uint64(entry), 63-clusterBits; e&compressedFlag != 0 {
				p.need(e&(1<<offsetBits-1), e&^compressedFlag>>offsetBits)
			} else if e != 0 {
				p.need(e, length)
			}
		}
	}
}

func (p *imageFile) checkQED(l layer) {
	const zeroCluster = 1
	header := p.read(0, 64)
	clusterBytes, tableClusters, l1 := le32(header[4:]), le32(header[8:]), le.Uint64(header[40:])
	for entry, diskBytes := range p.table(l1, 8, tableClusters*clusterBytes/8*clusterBytes, l.SizeBytes) {
		if le.Uint64(entry) == 0 {
			continue
		}
		for entry, length := range p.table(le.Uint64(entry), 8, clusterBytes, diskBytes) {
			if offset := le.Uint64(entry); offset > zeroCluster {
				p.need(offset, length)
			}
		}
	}
}
