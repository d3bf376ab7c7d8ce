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

// Census is who sees the stored blocks.
type Census struct {
	// OnlyBlocks counts, for each snapshot, the blocks that nothing else sees.
	OnlyBlocks []uint64
	// HistoryBlocks counts those that only retained instants see.
	HistoryBlocks uint64
	// LentBlocks counts those that only clones and exports see. Lent says how many of
	// them each of their states sees.
	LentBlocks uint64
	Lent       map[uint64]uint64

	lastSeen map[uint64]uint64 // the HistoryBlocks, by the last state that sees them
}

// Oldest returns the state up to which the history must go to free that many blocks.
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
	first, end int // its viewers
	audience   audience
	based      bool // it lies on top of a clone's base
	rank       int  // after every stream that it can hide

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

// waiting is a heap of streams, by the address of their next run.
type waiting []*stream

func (w waiting) Len() int           { return len(w) }
func (w waiting) Less(i, j int) bool { return w[i].run.Address < w[j].run.Address }
func (w waiting) Swap(i, j int)      { w[i], w[j] = w[j], w[i] }
func (w *waiting) Push(s any)        { *w = append(*w, s.(*stream)) }
func (w *waiting) Pop() any {
	s := (*w)[len(*w)-1]
	*w = (*w)[:len(*w)-1]
	return s
}

// layer is a stream within one judgement.
type layer struct {
	*stream
	sees     audience
	overData bool // a write lies under it
	spans    int  // where its own begin in sweep.spans
	next     int  // the first of its viewers that is neither in those nor hidden from it
}

// viewerSpan is the viewers [first, end).
type viewerSpan struct{ first, end int }

type sweep struct {
	Census
	viewers *viewers
	dead    func(batch int, run datafile.Placed)
	stack   []layer
	spans   []viewerSpan // who sees each layer of the stack, as far as that is known
	// By viewer: the change in lent blocks from the one before, and the history blocks that it is the last to see.
	lentSteps, lastSeenBy []uint64
}

// TakeCensus calls dead with the written blocks that no kept state sees, and with
// the trims that hide nothing stored from any. It is given every stored batch up
// to some number, in order; what it finds stays true whatever is written later.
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
		s.judge(active, at, to)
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

// streams returns those that somebody may see, and reports the rest as dead.
func (s *sweep) streams(batches []datafile.Summary) (all waiting) {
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
					batch: i, first: first, end: end, audience: s.viewers.audience(first, end), based: based[branch], cursor: cursor, run: placed,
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

// judge finds who sees each version of the blocks [from, to). The viewers of any two
// are nested or apart, and a version is hidden from those of the ones nested in it.
func (s *sweep) judge(active []*stream, from, to uint64) {
	for _, a := range active {
		for len(s.stack) > 0 && s.stack[len(s.stack)-1].end <= a.first {
			s.settle(from, to)
		}
		next := layer{stream: a, sees: a.audience, overData: a.based, next: a.first}
		if len(s.stack) > 0 {
			under := &s.stack[len(s.stack)-1]
			under.sees.remove(a.audience)
			s.addSpan(under.next, a.first)
			under.next = a.end
			next.overData = under.overData || under.run.Kind == datafile.Written
		}
		next.spans = len(s.spans)
		s.stack = append(s.stack, next)
	}
	for len(s.stack) > 0 {
		s.settle(from, to)
	}
}

func (s *sweep) addSpan(first, end int) {
	if first < end {
		s.spans = append(s.spans, viewerSpan{first, end})
	}
}

// settle pops a version that nothing more can hide.
func (s *sweep) settle(from, to uint64) {
	top := s.stack[len(s.stack)-1]
	s.stack = s.stack[:len(s.stack)-1]
	s.addSpan(top.next, top.end)
	spans := s.spans[top.spans:]
	s.spans = s.spans[:top.spans]
	if top.run.Kind == datafile.Written && top.sees.all > 0 && top.sees.all == top.sees.guests {
		s.LentBlocks += to - from
		for _, span := range spans {
			s.lentSteps[span.first] += to - from
			s.lentSteps[span.end] -= to - from
		}
	}
	switch {
	case top.run.Kind == datafile.Trimmed:
		top.needed = top.needed || (top.sees.all > 0 && top.overData)
	case top.sees.all == 0:
		s.dead(top.batch, top.run.Part(from, to-from))
	case top.sees.named == 0:
		s.HistoryBlocks += to - from
		s.lastSeenBy[spans[len(spans)-1].end-1] += to - from
	case top.sees.all == 1 && s.viewers.who[top.sees.sum] >= 0:
		s.OnlyBlocks[s.viewers.who[top.sees.sum]] += to - from
	}
}
