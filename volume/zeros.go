package volume

import (
	"bytes"
	"encoding/binary"
)

// Blocks of zeros are not stored. A write that leaves one unmaps it instead, as a trim
// does, in the same atomic change as the rest of the write.

var zeroBlock [BlockSize]byte

// isZero takes at most a block. Its first word settles the question for most data.
func isZero(p []byte) bool {
	return (len(p) < 8 || binary.NativeEndian.Uint64(p) == 0) && bytes.Equal(p, zeroBlock[:len(p)])
}

// countZeros splits p, which lies at off, at the boundaries of blocks, and returns the total
// length of the parts that are all zeros.
func countZeros(p []byte, off int64) (zeroBytes int64) {
	for n := BlockSize - int(uint64(off)%BlockSize); len(p) > 0; n = BlockSize {
		if n = min(n, len(p)); isZero(p[:n]) {
			zeroBytes += int64(n)
		}
		p = p[n:]
	}
	return zeroBytes
}

// writeSparse writes whole blocks from p, which starts at the first of them, and unmaps
// those that are zeros. The caller holds mu.
func (d *disk) writeSparse(r blockRange, p []byte) {
	zeros := r.first // where the run of zeros before this block starts
	for block := r.first; block < r.end; block++ {
		content := p[:min(BlockSize, len(p))]
		if p = p[len(content):]; isZero(content) {
			continue
		}
		d.unmap(blockRange{zeros, block})
		zeros = block + 1
		d.active.write(block, content)
	}
	d.unmap(blockRange{zeros, r.end})
}

// unmap trims a short range, unless it is a hole already: zeros that are written to
// empty space leave no record at all. The caller holds mu.
func (d *disk) unmap(r blockRange) {
	for block := r.first; block < r.end; block++ {
		if d.allocated(block) {
			d.active.trim(r)
			return
		}
	}
}
