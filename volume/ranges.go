package volume

import (
	"slices"
	"sort"
)

// blockRange is the blocks [first, end).
type blockRange struct{ first, end uint64 }

// rangeSet is a set of blocks, as sorted ranges that do not touch.
type rangeSet []blockRange

// after returns the position of the first range that ends after block.
func (s rangeSet) after(block uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].end > block })
}

// covering returns the end of the range that holds block, if one does.
func (s rangeSet) covering(block uint64) (end uint64, ok bool) {
	if i := s.after(block); i < len(s) && s[i].first <= block {
		return s[i].end, true
	}
	return 0, false
}

func (s *rangeSet) add(r blockRange) {
	from := s.after(max(r.first, 1) - 1)
	to := from
	for ; to < len(*s) && (*s)[to].first <= r.end; to++ {
		r = blockRange{min(r.first, (*s)[to].first), max(r.end, (*s)[to].end)}
	}
	*s = slices.Replace(*s, from, to, r)
}

func (s *rangeSet) remove(r blockRange) {
	from := s.after(r.first)
	to := from
	var rest []blockRange
	for ; to < len(*s) && (*s)[to].first < r.end; to++ {
		if old := (*s)[to]; old.first < r.first {
			rest = append(rest, blockRange{old.first, r.first})
		}
		if old := (*s)[to]; old.end > r.end {
			rest = append(rest, blockRange{r.end, old.end})
		}
	}
	*s = slices.Replace(*s, from, to, rest...)
}
