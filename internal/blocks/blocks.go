// Package blocks converts between a volume's bytes and the blocks in which it is stored,
// and keeps sets of blocks.
package blocks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/varve-storage/varve/datafile"
)

// Size is the number of bytes in a block.
const Size = datafile.BlockBytes

// ErrOutOfRange is the cause of CheckRange's error.
var ErrOutOfRange = errors.New("out of range")

// CheckRange returns an error unless a range of bytes lies within a volume of that size.
func CheckRange(off, length, size int64) error {
	if off < 0 || length < 0 || length > size-off {
		return fmt.Errorf("%w: %d bytes at offset %d, and the size is %d", ErrOutOfRange, length, off, size)
	}
	return nil
}

// Of returns the blocks [first, end) that a range of bytes touches.
func Of(off, length int64) (first, end uint64) {
	return uint64(off) / Size, uint64(off+length+Size-1) / Size
}

// Bytes returns the size of n blocks, which is also the offset of block number n.
func Bytes(n uint64) int64 { return int64(n) * Size }

// Overlap returns the part of p, which lies at off, that is in block, and where
// in the block that part starts.
func Overlap(p []byte, off int64, block uint64) (part []byte, within int64) {
	start := Bytes(block) - off
	return p[max(start, 0):min(start+Size, int64(len(p)))], max(-start, 0)
}

var zeroBlock [Size]byte

// IsZero reports whether p, which is at most a block long, is all zeros. It looks at the
// first word first, because that gives the answer for most data.
func IsZero(p []byte) bool {
	return (len(p) < 8 || binary.NativeEndian.Uint64(p) == 0) && bytes.Equal(p, zeroBlock[:len(p)])
}

// CountZeros splits p, which lies at off, at the boundaries of blocks, and returns the total
// length of the parts that are all zeros.
func CountZeros(p []byte, off int64) (zeroBytes int64) {
	for n := Size - int(uint64(off)%Size); len(p) > 0; n = Size {
		if n = min(n, len(p)); IsZero(p[:n]) {
			zeroBytes += int64(n)
		}
		p = p[n:]
	}
	return zeroBytes
}
