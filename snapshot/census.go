package snapshot

import (
	"cmp"
	"container/heap"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/varve-storage/varve/datafile"
)

// Census counts the stored blocks by which of the kept states see them.
type Census struct {
	// OnlyBlocks counts, for each snapshot, the blocks that nothing else sees.
	OnlyBlocks []uint64
	// HistoryBlocks counts those that only the history sees.
	HistoryBlocks uint64
	// LentBlocks counts those that only clones and exports see. Lent says how many of
	// them each such state sees, by its sequence number.
	LentBlocks uint64
	Lent       map[uint64]uint64

	lastSeen map[uint64]uint64 // the HistoryBlocks, by the last state that sees them
}

// Oldest returns the last state that the history must drop to free that many blocks.
func (c Census) Oldest(blocks uint64) (seq uint64) {
	var freed uint64
	for _, seq = range slices.Sorted(maps.Keys(c.lastSeen)) {
		if freed += c.lastSeen[seq]; freed >= blocks {
			break
		}
	}
	return seq
}

// stream is a batch's trims or its writes, which are each in address order.
type stream struct {
	batch      int
	first, end int // the numbers of the viewers that have the batch on their path
	viewers    viewerSet
	onBase     bool // it lies on top of a clone's base
	rank       int  // is higher than that of every stream that it can hide

	cursor datafile.Cursor
	run    datafile.Placed
	needed bool // the run is a trim that hides something from somebody
}

func (s *stream) advance() (more bool, err error) {
	run, offset, more := s.cursor.Next()
	if !more || run.Kind != s.run.Kind {
		return false, nil
	}
	if run.Address < s.run.Address+s.run.Count || run.Count == 0 {
		return false, fmt.Errorf("%w: a batch's runs are out of order", datafile.ErrDamaged)
	}
	s.run, s.needed = datafile.Placed{Run: run, Offset: offset}, false
	return true, nil
}

// streamHeap is a heap of streams, by the address of their next run.
type streamHeap []*stream

func (w streamHeap) Len() int           { return len(w) }
func (w streamHeap) Less(i, j int) bool { return w[i].run.Address < w[j].run.Address }
func (w streamHeap) Swap(i, j int)      { w[i], w[j] = w[j], w[i] }
func (w *streamHeap) Push(s any)        { *w = append(*w, s.(*stream)) }
func (w *streamHeap) Pop() any {
	s := (*w)[len(*w)-1]
	*w = (*w)[:len(*w)-1]
	return s
}

// version is one stream's write or trim of the blocks that classify is looking at.
type version struct {
	*stream
	sees     viewerSet
	overData bool // a write lies under it
	ranges   int  // where its own ranges begin in sweep.ranges
	next     int  // the first viewer of which it is not yet known whether it sees this version
}

// viewerRange is the viewers [first, end).
type viewerRange struct{ first, end int }

// sweep is the state of one census, which goes through the addresses in rising order.
type sweep struct {
	Census
	viewers *viewers
	dead    func(batch int, run datafile.Placed)
	stack   []version
	ranges  []viewerRange // who sees each version on the stack, as far as that is known
	// Both are indexed by viewer. lentSteps is how many more lent blocks it sees than the viewer
	// before it, and lastSeenBy counts the history blocks that it is the last to see.
	lentSteps, lastSeenBy []uint64
}

// TakeCensus calls dead with the written blocks that no kept state sees, and with the trims
// that hide no stored block from any kept state. batches must be every stored batch up to some
// sequence number, in order. What is dead stays dead whatever is written later.
// It sweeps the addresses once, however many states are kept.
func (l Lineage) TakeCensus(ctx context.Context, batches []datafile.Summary, dead func(batch int, run datafile.Placed)) (Census, error) {
	s := sweep{Census: Census{OnlyBlocks: make([]uint64, len(l.Snapshots))}, viewers: newViewers(l, batches), dead: dead}
	s.lentSteps, s.lastSeenBy = make([]uint64, len(s.viewers.who)+1), make([]uint64, len(s.viewers.who))
	queue := s.streams(batches)
	heap.Init(&queue)
	var active []*stream // those whose run covers at, by rank
	for at, steps := uint64(0), 0; len(queue)+len(active) > 0; steps++ {
		if steps%4096 == 0 && ctx.Err() != nil {
			return Census{}, ctx.Err()
		}
		for len(queue) > 0 && queue[0].run.Address == at {
			next := heap.Pop(&queue).(*stream)
			i, _ := slices.BinarySearchFunc(active, next, func(a, b *stream) int { return cmp.Compare(a.rank, b.rank) })
			active = slices.Insert(active, i, next)
		}
		to := uint64(math.MaxUint64)
		if len(queue) > 0 {
			to = queue[0].run.Address
		}
		for _, a := range active {
			to = min(to, a.run.Address+a.run.Count)
		}
		s.classify(active, at, to)
		at = to

		var err error
		active = slices.DeleteFunc(active, func(a *stream) bool {
			if a.run.Address+a.run.Count > at {
				return false
			}
			if a.run.Kind == datafile.Trimmed && !a.needed {
				dead(a.batch, a.run)
			}
			more, streamErr := a.advance()
			if err = cmp.Or(err, streamErr); more {
				heap.Push(&queue, a)
			}
			return true
		})
		if err != nil {
			return Census{}, err
		}
	}
	s.total()
	return s.Census, nil
}

// total turns the counts by viewer into counts by state.
func (s *sweep) total() {
	s.Lent, s.lastSeen = map[uint64]uint64{}, map[uint64]uint64{}
	var lent uint64
	for i, seq := range s.viewers.seqs {
		if lent += s.lentSteps[i]; lent > 0 {
			s.Lent[seq] = lent
		}
		if s.lastSeenBy[i] > 0 {
			s.lastSeen[seq] += s.lastSeenBy[i]
		}
	}
}

// streams returns the streams that are on some viewer's path, and reports the rest as dead.
func (s *sweep) streams(batches []datafile.Summary) (all streamHeap) {
	l := s.viewers.lineage
	based := make([]bool, len(l.Branches))
	for i, b := range l.Branches {
		parent, ok := l.branch(b.From)
		based[i] = b.Base != nil || (ok && based[parent])
	}
	for i, b := range batches {
		first, end := s.viewers.after(b.Seq)
		branch, _ := l.branch(b.Seq)
		var kind datafile.RunKind
		for cursor := b.Cursor(); ; {
			run, offset, more := cursor.Next()
			if !more {
				break
			}
			if placed := (datafile.Placed{Run: run, Offset: offset}); first == end {
				s.dead(i, placed)
			} else if run.Kind != kind {
				kind = run.Kind
				all = append(all, &stream{
					batch: i, first: first, end: end, viewers: s.viewers.set(first, end), onBase: based[branch], cursor: cursor, run: placed,
				})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b *stream) int { return cmp.Or(cmp.Compare(a.first, b.first), cmp.Compare(b.end, a.end)) })
	for i, a := range all {
		a.rank = i
	}
	return all
}

// classify finds who sees each version of the blocks [from, to). The viewer ranges of any two
// versions are nested or disjoint. A nested one is a later version on the same path, so it hides
// the outer version from its own viewers.
func (s *sweep) classify(active []*stream, from, to uint64) {
	for _, a := range active {
		for len(s.stack) > 0 && s.stack[len(s.stack)-1].end <= a.first {
			s.popVersion(from, to)
		}
		next := version{stream: a, sees: a.viewers, overData: a.onBase, next: a.first}
		if len(s.stack) > 0 {
			under := &s.stack[len(s.stack)-1]
			under.sees.remove(a.viewers)
			s.addRange(under.next, a.first)
			under.next = a.end
			next.overData = under.overData || under.run.Kind == datafile.Written
		}
		next.ranges = len(s.ranges)
		s.stack = append(s.stack, next)
	}
	for len(s.stack) > 0 {
		s.popVersion(from, to)
	}
}

func (s *sweep) addRange(first, end int) {
	if first < end {
		s.ranges = append(s.ranges, viewerRange{first, end})
	}
}

// popVersion takes the top version off the stack, once nothing more can hide it, and counts its blocks.
func (s *sweep) popVersion(from, to uint64) {
	top := s.stack[len(s.stack)-1]
	s.stack = s.stack[:len(s.stack)-1]
	s.addRange(top.next, top.end)
	ranges := s.ranges[top.ranges:]
	s.ranges = s.ranges[:top.ranges]
	if top.run.Kind == datafile.Written && top.sees.all > 0 && top.sees.all == top.sees.borrowers {
		s.LentBlocks += to - from
		for _, r := range ranges {
			s.lentSteps[r.first] += to - from
			s.lentSteps[r.end] -= to - from
		}
	}
	switch {
	case top.run.Kind == datafile.Trimmed:
		top.needed = top.needed || (top.sees.all > 0 && top.overData)
	case top.sees.all == 0:
		s.dead(top.batch, top.run.Part(from, to-from))
	case top.sees.named == 0:
		s.HistoryBlocks += to - from
		s.lastSeenBy[ranges[len(ranges)-1].end-1] += to - from
	case top.sees.all == 1 && s.viewers.who[top.sees.sum] >= 0:
		s.OnlyBlocks[s.viewers.who[top.sees.sum]] += to - from
	}
}
