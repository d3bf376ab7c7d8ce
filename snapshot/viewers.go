package snapshot

import (
	"cmp"
	"slices"
	"sort"

	"github.com/varve-storage/varve/datafile"
)

// A viewer is a state that is kept. It is identified by its position in Lineage.Snapshots if
// it is a snapshot, and otherwise by one of these.
const (
	head    = -1
	pin     = -2
	instant = -3 // a state in the history
)

// viewers numbers the kept states depth first, so that those which come after any
// one batch have consecutive numbers.
type viewers struct {
	lineage   Lineage
	who       []int        // by number
	seqs      []uint64     // by number
	named     []int        // how many before each number are not instants
	borrowers []int        // how many before each number are pins or temporary snapshots
	nodes     [][]treeNode // for each branch, in order
	ends      []int        // for each branch, the number after its last viewer
}

// treeNode is a place on a branch where a viewer stands or another branch leaves.
type treeNode struct {
	seq    uint64
	who    int
	child  int // the branch that leaves here, or 0 for a viewer
	number int // of the first viewer here or further on
}

func newViewers(l Lineage, batches []datafile.Summary) *viewers {
	v := &viewers{lineage: l, named: []int{0}, borrowers: []int{0}, nodes: make([][]treeNode, len(l.Branches)), ends: make([]int, len(l.Branches))}
	add := func(s treeNode) {
		if i, ok := l.branch(s.seq); ok {
			v.nodes[i] = append(v.nodes[i], s)
		}
	}
	for i, seq := range l.named() {
		if i >= len(l.Snapshots) {
			i = pin
		}
		add(treeNode{seq: seq, who: i})
	}
	add(treeNode{seq: Open, who: head})
	addInstant := func(seq uint64) {
		if l.History.Window > 0 && seq >= l.History.Seq {
			add(treeNode{seq: seq, who: instant})
		}
	}
	addInstant(l.History.Seq)
	for _, b := range batches {
		addInstant(b.Seq)
	}
	for i, b := range l.Branches {
		addInstant(b.First)
		add(treeNode{seq: b.From, child: i})
	}
	for i, b := range l.Branches {
		if b.From == 0 {
			v.number(i)
		}
	}
	return v
}

func (v *viewers) number(branch int) {
	nodes := v.nodes[branch]
	slices.SortStableFunc(nodes, func(a, b treeNode) int { return cmp.Compare(a.seq, b.seq) })
	for i := range nodes {
		s := &nodes[i]
		if s.number = len(v.who); s.child != 0 {
			v.number(s.child)
			continue
		}
		named, borrowers := v.named[len(v.who)], v.borrowers[len(v.who)]
		if s.who != instant {
			named++
		}
		if s.who == pin || (s.who >= 0 && v.lineage.Snapshots[s.who].Kind == Temporary) {
			borrowers++
		}
		v.who, v.seqs = append(v.who, s.who), append(v.seqs, s.seq)
		v.named, v.borrowers = append(v.named, named), append(v.borrowers, borrowers)
	}
	v.ends[branch] = len(v.who)
}

// after returns the viewers [first, end) whose path has a batch.
func (v *viewers) after(seq uint64) (first, end int) {
	branch, ok := v.lineage.branch(seq)
	if !ok {
		return 0, 0
	}
	nodes := v.nodes[branch]
	if i := sort.Search(len(nodes), func(i int) bool { return nodes[i].seq >= seq }); i < len(nodes) {
		return nodes[i].number, v.ends[branch]
	}
	return 0, 0
}

// viewerSet is a set of viewers, reduced to what a census asks of it.
type viewerSet struct {
	all, named, borrowers int
	sum                   int // of their numbers, which names the viewer if there is just one
}

func (v *viewers) set(first, end int) viewerSet {
	return viewerSet{end - first, v.named[end] - v.named[first], v.borrowers[end] - v.borrowers[first], (first + end - 1) * (end - first) / 2}
}

func (a *viewerSet) remove(part viewerSet) {
	a.all, a.named, a.borrowers, a.sum = a.all-part.all, a.named-part.named, a.borrowers-part.borrowers, a.sum-part.sum
}
