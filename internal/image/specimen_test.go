package image

import (
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
)

// This file builds images of the kinds that QEMU can only read.

func deflated(p []byte) []byte {
	var out bytes.Buffer
	w := zlib.NewWriter(&out)
	_, _ = w.Write(p) // a buffer takes all
	_ = w.Close()
	return out.Bytes()
}

func padded(p []byte, unitBytes int) []byte {
	return append(slices.Clone(p), make([]byte, (unitBytes-len(p)%unitBytes)%unitBytes)...)
}

// record returns sizeBytes with fields at their offsets.
func record(order binary.ByteOrder, sizeBytes int, fields map[int]any) []byte {
	p := make([]byte, sizeBytes)
	for offset, value := range fields {
		if text, ok := value.(string); ok {
			value = []byte(text)
		}
		if _, err := binary.Encode(p[offset:], order, value); err != nil {
			panic(err)
		}
	}
	return p
}

// usedUnits yields the number and content of each unit of the disk that is not zeros.
func usedUnits(qemuDisk []byte, unitBytes int) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for i, unit := range slices.Collect(slices.Chunk(qemuDisk, unitBytes)) {
			if !bytes.Equal(unit, zeros[:len(unit)]) && !yield(i, unit) {
				return
			}
		}
	}
}

func buildDMG(qemuDisk []byte) map[string][]byte {
	data, sectors := deflated(qemuDisk), uint64(len(qemuDisk)/sectorBytes)
	blocks := record(be, 244, map[int]any{0: "mish", 16: sectors, 204: uint32(0x80000005), 220: sectors, 236: uint64(len(data))})
	list := "<plist><key>blkx</key><data>" + base64.StdEncoding.EncodeToString(blocks) + "</data></plist>\n"
	trailer := record(be, 512, map[int]any{0: dmgMagic, 216: uint64(len(data)), 224: uint64(len(list)), 492: sectors})
	return map[string][]byte{"a": slices.Concat(data, []byte(list), trailer)}
}

func buildCloop(qemuDisk []byte) map[string][]byte {
	data := deflated(qemuDisk)
	header := record(be, 152, map[int]any{0: "#!/bin/sh\n#V2.0 Format\n", 128: uint32(len(qemuDisk)), 132: uint32(1), 136: uint64(152), 144: uint64(152 + len(data))})
	return map[string][]byte{"a": append(header, data...)}
}

func buildBochs(qemuDisk []byte) map[string][]byte {
	const extentBytes, entries = 8192, 512
	catalog, extents := bytes.Repeat([]byte{0xff}, 4*entries), []byte(nil)
	for i, extent := range usedUnits(qemuDisk, extentBytes) {
		le.PutUint32(catalog[4*i:], uint32(len(extents)/(sectorBytes+extentBytes)))
		extents = slices.Concat(extents, record(le, sectorBytes, map[int]any{0: uint32(1<<(len(extent)/sectorBytes) - 1)}), extent)
	}
	header := record(le, sectorBytes, map[int]any{
		0: "Bochs Virtual HD Image", 32: "Redolog", 48: "Growing", 64: []uint32{0x20000, sectorBytes, entries, 2, extentBytes}, 88: uint64(len(qemuDisk)),
	})
	return map[string][]byte{"a": slices.Concat(header, catalog, extents)}
}

// buildVMDKStream puts the tables after the grains, as VMware's tools do.
func buildVMDKStream(qemuDisk []byte) map[string][]byte {
	const grainBytes, text = 64 << 10, "version=1\nCID=1\nparentCID=ffffffff\ncreateType=\"streamOptimized\"\n"
	header := func(directory uint64) []byte {
		return record(le, sectorBytes, map[int]any{
			0: "KDMV", 4: []uint32{3, 3 << 16}, 12: []uint64{uint64(len(qemuDisk) / sectorBytes), grainBytes / sectorBytes, 1, 20}, 44: uint32(512), 56: directory, 77: uint16(1),
		})
	}
	file, table := slices.Concat(header(1<<64-1), padded([]byte(text), 20*sectorBytes)), make([]byte, 4*512)
	for i, grain := range usedUnits(qemuDisk, grainBytes) {
		le.PutUint32(table[4*i:], uint32(len(file)/sectorBytes))
		data := deflated(grain)
		file = padded(slices.Concat(file, record(le, 12, map[int]any{0: uint64(i * grainBytes / sectorBytes), 8: uint32(len(data))}), data), sectorBytes)
	}
	directory, footerMarker := record(le, sectorBytes, map[int]any{0: uint32(len(file) / sectorBytes)}), record(le, sectorBytes, map[int]any{12: uint32(3)})
	return map[string][]byte{"a": slices.Concat(file, table, directory, footerMarker, header(uint64((len(file)+len(table))/sectorBytes)), zeros[:sectorBytes])}
}

func descriptor(createType, extentType string, qemuDisk []byte) []byte {
	return fmt.Appendf(nil, "version=1\nCID=1\nparentCID=ffffffff\ncreateType=%q\nRW %d %s \"extent\"\n", createType, len(qemuDisk)/sectorBytes, extentType)
}

func buildCOWD(qemuDisk []byte) map[string][]byte {
	const grainBytes = 1024
	start := record(le, 5*sectorBytes, map[int]any{0: "COWD", 12: []uint32{uint32(len(qemuDisk) / sectorBytes), grainBytes / sectorBytes, 4, 1}, 4 * sectorBytes: uint32(5)})
	table, grains := make([]byte, 4*4096), []byte(nil)
	for i, grain := range usedUnits(qemuDisk, grainBytes) {
		le.PutUint32(table[4*i:], uint32((len(start)+len(table)+len(grains))/sectorBytes))
		grains = append(grains, grain...)
	}
	return map[string][]byte{"a": descriptor("vmfsSparse", "VMFSSPARSE", qemuDisk), "extent": slices.Concat(start, table, grains)}
}

func buildSESparse(qemuDisk []byte) map[string][]byte {
	start := record(le, 3*sectorBytes, map[int]any{
		0: []uint64{0xcafebabe, 0x200000001, uint64(len(qemuDisk) / sectorBytes), 8, 64}, 80: uint64(1), 128: []uint64{2, 1, 3}, 192: uint64(3 + 64),
		sectorBytes: uint64(0xcafecafe), 2 * sectorBytes: uint64(1 << 60),
	})
	table, grains := make([]byte, 64*sectorBytes), []byte(nil)
	for i, grain := range usedUnits(qemuDisk, blockBytes) {
		le.PutUint64(table[8*i:], 3<<60|uint64(len(grains)/blockBytes)<<48)
		grains = append(grains, grain...)
	}
	return map[string][]byte{"a": descriptor("seSparse", "SESPARSE", qemuDisk), "extent": slices.Concat(start, table, grains)}
}
