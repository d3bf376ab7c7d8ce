package datafile

import (
	"sync"
	"unsafe"

	"github.com/varve-storage/varve/internal/store"
)

// stage is a buffer in which one append is put together. It starts at store.Alignment.
type stage struct {
	bytes []byte
	pool  *stagePool
}

type stagePool struct {
	stageBytes int
	free       sync.Pool
}

// Many volumes may commit at once, so a stage is in proportion to its commit. The
// largest amortises the call, and is still in the processor's cache when that is made.
var (
	smallStages  = &stagePool{stageBytes: 64 << 10}
	mediumStages = &stagePool{stageBytes: 256 << 10}
	largeStages  = &stagePool{stageBytes: 1 << 20}
)

// stagesFor returns the pool that suits writing about that many bytes.
func stagesFor(bytes int64) *stagePool {
	switch {
	case bytes+2*pageBytes <= int64(smallStages.stageBytes):
		return smallStages
	case bytes <= 2*int64(largeStages.stageBytes):
		return mediumStages
	}
	return largeStages
}

func (p *stagePool) get() *stage {
	if s, ok := p.free.Get().(*stage); ok {
		return s
	}
	bytes := make([]byte, p.stageBytes+store.Alignment)
	skip := int(-uintptr(unsafe.Pointer(&bytes[0])) % store.Alignment)
	return &stage{bytes[skip : skip+p.stageBytes : skip+p.stageBytes], p}
}

func (s *stage) release() { s.pool.free.Put(s) }
