package objstore

import (
	"math/bits"
	"sync"
)

// buffers has a pool for each power of two, up to one that holds any piece's record.
var buffers [22]sync.Pool

// buffer is bytes on loan from the pools.
type buffer struct{ bytes []byte }

func borrow(n int64) *buffer {
	class := bits.Len64(uint64(max(n, 512) - 1))
	b, ok := buffers[class].Get().(*buffer)
	if !ok {
		b = &buffer{make([]byte, 1<<class)}
	}
	b.bytes = b.bytes[:n]
	return b
}

// release does nothing for nil.
func (b *buffer) release() {
	if b != nil {
		buffers[bits.Len(uint(cap(b.bytes)-1))].Put(b)
	}
}
