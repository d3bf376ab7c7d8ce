package mem

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/varve-storage/varve/internal/store"
)

// BadSector is a store twice over, with the same sector unreadable and corrupted.
type BadSector struct {
	Path                  string
	Offset, Length        int64
	Unreadable, Corrupted *Store
}

func (b BadSector) String() string {
	return fmt.Sprintf("%d bytes at offset %d of %s", b.Length, b.Offset, b.Path)
}

// BadSectors yields each sector of each file in turn, as a disk with sectors of a page has
// them. If small is set, it does so for sectors of 512 bytes too. s itself stays unchanged.
func (s *Store) BadSectors(small bool) iter.Seq[BadSector] {
	lengths, sizes := []int64{store.Alignment}, s.Files()
	if small {
		lengths = append(lengths, sectorBytes)
	}
	return func(yield func(BadSector) bool) {
		for _, path := range slices.Sorted(maps.Keys(sizes)) {
			for _, length := range lengths {
				for offset := int64(0); offset < sizes[path]; offset += length {
					b := BadSector{path, offset, length, s.Kill(), s.Kill()}
					b.Unreadable.Spoil(path, offset, length)
					b.Corrupted.Damage(path, func(p []byte) []byte {
						for i := offset; i < min(offset+length, sizes[path]); i++ {
							p[i] ^= 0xa5
						}
						return p
					})
					if !yield(b) {
						return
					}
				}
			}
		}
	}
}
