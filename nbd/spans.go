package nbd

import (
	"slices"
	"sort"
)

// maxSpans bounds the memory of a set of spans.
const maxSpans = 1024

// span is the bytes from start up to end.
type span struct{ start, end int64 }

func (s span) overlaps(other span) bool { return s.start < other.end && other.start < s.end }

// spans is a set of bytes, as sorted spans that do not touch. It holds all that was added.
// Past maxSpans it holds the gaps between them too.
type spans []span

func (set spans) overlaps(s span) bool {
	i := sort.Search(len(set), func(i int) bool { return set[i].end > s.start })
	return i < len(set) && set[i].overlaps(s)
}

func (set *spans) add(s span) {
	old := *set
	first := sort.Search(len(old), func(i int) bool { return old[i].end >= s.start })
	last := first
	for ; last < len(old) && old[last].start <= s.end; last++ {
		s = span{min(s.start, old[last].start), max(s.end, old[last].end)}
	}
	added := slices.Replace(old, first, last, s)
	if len(added) > maxSpans {
		added = spans{{added[0].start, added[len(added)-1].end}}
	}
	*set = added
}
