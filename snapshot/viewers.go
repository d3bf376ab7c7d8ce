package snapshot

import (
	"cmp"
	"slices"
	"sort"

	"github.com/varve-storage/varve/datafile"
)

// A viewer is a state that is kept: the snapshot at that position, or one of these.
const (
	head    = -1
	pin     = -2
	instant = -3
)

// viewers numbers the kept states depth first, so that those which come after any
// one batch have consecutive numbers.
type viewers struct {
	lineage Lineage
	who     []int    // by number
	seqs    []uint64 // by number
	named   []int    // how many before each number are not instants
	guests  []int    // how many before each number are pins or temporary snapshots
	stops   [][]stop // for each branch, in order
	ends    []int    // for each branch, the number after its last viewer
}

// stop is a place on a branch where a viewer stands or another branch leaves.
type stop struct {
	seq    uint64
	who    int
	child  int // 0 for a viewer
	number int // of the first viewer here or further on
}

func newViewers(l Lineage, batches []datafile.Summary) *viewers {
	v := &viewers{lineage: l, named: []int{0}, guests: []int{0}, stops: make([][]stop, len(l.Branches)), ends: make([]int, len(l.Branches))}
	add := func(s stop) {
		if i, ok := l.branch(s.seq); ok {
			v.stops[i] = append(v.stops[i], s)
		}
	}
	for i, seq := range l.named() {
		if i >= len(l.Snapshots) {
			i = pin
		}
		add(stop{seq: seq, who: i})
	}
	add(stop{seq: Open, who: head})
	addInstant := func(seq uint64) {
		if l.History.Window > 0 && seq >= l.History.Seq {
			add(stop{seq: seq, who: instant})
		}
	}
	addInstant(l.History.Seq)
	for _, b := range batches {
		addInstant(b.Seq)
	}
	for i, b := range l.Branches {
		addInstant(b.First)
		add(stop{seq: b.From, child: i})
	}
	for i, b := range l.Branches {
		if b.From == 0 {
			v.number(i)
		}
	}
	return v
}

func (v *viewers) number(branch int) {
	stops := v.stops[branch]
	slices.SortStableFunc(stops, func(a, b stop) int { return cmp.Compare(a.seq, b.seq) })
	for i := range stops {
		s := &stops[i]
		if s.number = len(v.who); s.child != 0 {
			v.number(s.child)
			continue
		}
		named, guests := v.named[len(v.who)], v.guests[len(v.who)]
		if s.who != instant {
			named++
		}
		if s.who == pin || (s.who >= 0 && v.lineage.Snapshots[s.who].Kind == Temporary) {
			guests++
		}
		v.who, v.seqs = append(v.who, s.who), append(v.seqs, s.seq)
		v.named, v.guests = append(v.named, named), append(v.guests, guests)
	}
	v.ends[branch] = len(v.who)
}

// after returns the viewers [first, end) whose path has a batch.
func (v *viewers) after(seq uint64) (first, end int) {
	branch, ok := v.lineage.branch(seq)
	if !ok {
		return 0, 0
	}
	stops := v.stops[branch]
	if i := sort.Search(len(stops), func(i int) bool { return stops[i].seq >= seq }); i < len(stops) {
		return stops[i].number, v.ends[branch]
	}
	return 0, 0
}

// audience is a set of viewers, reduced to what a census asks of it.
type audience struct {
	all, named, guests int
	sum                int // of their numbers, which names the viewer if there is just one
}

func (v *viewers) audience(first, end int) audience {
	return audience{end - first, v.named[end] - v.named[first], v.guests[end] - v.guests[first], (first + end - 1) * (end - first) / 2}
}

func (a *audience) remove(part audience) {
	a.all, a.named, a.guests, a.sum = a.all-part.all, a.named-part.named, a.guests-part.guests, a.sum-part.sum
}
