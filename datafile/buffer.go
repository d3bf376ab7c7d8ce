package datafile

import (
	"sync"
	"unsafe"

	"github.com/varve-storage/varve/internal/store"
)

// writeBuffer is a buffer in which one append is put together. It starts at store.Alignment.
type writeBuffer struct {
	bytes []byte
	pool  *bufferPool
}

type bufferPool struct {
	bufferBytes int
	free        sync.Pool
}

// Many volumes may commit at once, so a small commit gets a small buffer. The largest size
// makes the cost of a system call negligible, and still fits in the processor's cache.
var (
	smallBuffers  = &bufferPool{bufferBytes: 64 << 10}
	mediumBuffers = &bufferPool{bufferBytes: 256 << 10}
	largeBuffers  = &bufferPool{bufferBytes: 1 << 20}
)

// buffersFor returns the pool that suits writing about that many bytes.
func buffersFor(bytes int64) *bufferPool {
	switch {
	case bytes+2*pageBytes <= int64(smallBuffers.bufferBytes):
		return smallBuffers
	case bytes <= 2*int64(largeBuffers.bufferBytes):
		return mediumBuffers
	}
	return largeBuffers
}

func (p *bufferPool) get() *writeBuffer {
	if s, ok := p.free.Get().(*writeBuffer); ok {
		return s
	}
	bytes := make([]byte, p.bufferBytes+store.Alignment)
	skip := int(-uintptr(unsafe.Pointer(&bytes[0])) % store.Alignment)
	return &writeBuffer{bytes[skip : skip+p.bufferBytes : skip+p.bufferBytes], p}
}

func (s *writeBuffer) release() { s.pool.free.Put(s) }
