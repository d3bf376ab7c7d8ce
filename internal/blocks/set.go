package blocks

import (
	"slices"
	"sort"
)

// Range is the blocks [First, End).
type Range struct{ First, End uint64 }

// Set is a set of blocks, as sorted ranges that do not touch.
type Set []Range

// after returns the position of the first range that ends after block.
func (s Set) after(block uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].End > block })
}

// Covering returns the end of the range that holds block, if one does.
func (s Set) Covering(block uint64) (end uint64, ok bool) {
	if i := s.after(block); i < len(s) && s[i].First <= block {
		return s[i].End, true
	}
	return 0, false
}

// Add puts the blocks of r, which is not empty, in the set.
func (s *Set) Add(r Range) {
	from := s.after(max(r.First, 1) - 1)
	to := from
	for ; to < len(*s) && (*s)[to].First <= r.End; to++ {
		r = Range{min(r.First, (*s)[to].First), max(r.End, (*s)[to].End)}
	}
	*s = slices.Replace(*s, from, to, r)
}

// Remove takes the blocks of r, which is not empty, out of the set.
func (s *Set) Remove(r Range) {
	from := s.after(r.First)
	to := from
	var rest []Range
	for ; to < len(*s) && (*s)[to].First < r.End; to++ {
		if old := (*s)[to]; old.First < r.First {
			rest = append(rest, Range{old.First, r.First})
		}
		if old := (*s)[to]; old.End > r.End {
			rest = append(rest, Range{r.End, old.End})
		}
	}
	*s = slices.Replace(*s, from, to, rest...)
}
