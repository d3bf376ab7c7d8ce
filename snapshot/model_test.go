package snapshot

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

const (
	modelBlocks = 10
	// fromBase stands for the sequence number of a block that a clone reads from its base.
	fromBase = Open
)

// content has, for each block, the batch that wrote it, or 0 for a hole.
type content [modelBlocks]uint64

// modelState is a state of the volume, kept whole so that it depends on no branch.
type modelState struct {
	parent    uint64
	content   content
	sizeBytes int64
	base      *Base
}

// modelViewer is a kept state. who is as in viewers.
type modelViewer struct {
	seq uint64
	who int
}

// model changes a Lineage as a volume does, and remembers every state that there has been.
type model struct {
	*testing.T
	rng     *rand.Rand
	lineage Lineage
	writer  *datafile.Writer
	batches []datafile.Summary // what compaction has left, in order
	states  map[uint64]modelState
	seq     uint64 // the head's state, and the highest number in use
	graft   uint64 // the first of the numbers that are set aside for a graft, or 0
	forked  bool   // there has been a restore or a graft
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newWriter returns a data file in memory, which is the only source of summaries.
func newWriter(t *testing.T) *datafile.Writer {
	dir, err := store.Seize(mem.New(1), "d", "test")
	must(t, err)
	w, err := datafile.Create(dir, datafile.ID{Number: 1, Role: datafile.Data})
	must(t, err)
	t.Cleanup(func() { must(t, w.Close()) })
	return w
}

var zeroBlock = make([]byte, datafile.BlockBytes)

func appendBatch(t *testing.T, w *datafile.Writer, b datafile.Batch) datafile.Summary {
	for _, run := range b.Runs {
		if run.Kind == datafile.Written {
			b.Payloads = append(b.Payloads, slices.Repeat([][]byte{zeroBlock}, int(run.Count))...)
		}
	}
	must(t, w.Append(b))
	return w.Summaries()[len(w.Summaries())-1]
}

// newModel starts an empty volume for an even seed, and a clone for an odd one.
func newModel(t *testing.T, seed uint64) *model {
	m := &model{T: t, rng: rand.New(rand.NewPCG(seed, 0)), writer: newWriter(t), seq: 1}
	root := modelState{sizeBytes: 1}
	if seed%2 == 1 {
		root.base = &Base{Volume: "parent"}
	}
	root.content = baseContent(root.base)
	m.states = map[uint64]modelState{1: root}
	m.lineage.Start(Branch{First: 1, SizeBytes: root.sizeBytes, Base: root.base})
	return m
}

func baseContent(base *Base) (c content) {
	if base != nil {
		for block := range c {
			c[block] = fromBase
		}
	}
	return c
}

func (c *content) apply(seq uint64, run datafile.Run) {
	if run.Kind == datafile.Trimmed {
		seq = 0
	}
	for i := range run.Count {
		c[run.Address+i] = seq
	}
}

// repeat adds a state that is the same as its parent.
func (m *model) repeat(seq, parent uint64, sizeBytes int64) {
	s := m.states[parent]
	s.parent, s.sizeBytes = parent, sizeBytes
	m.states[seq] = s
}

// write adds a batch of random trims and writes on top of a state.
func (m *model) write(seq, parent uint64) {
	s, b := m.states[parent], datafile.Batch{Seq: seq}
	for _, kind := range []datafile.RunKind{datafile.Trimmed, datafile.Written} {
		for block := m.rng.Uint64N(2 * modelBlocks); block < modelBlocks; block += m.rng.Uint64N(modelBlocks) {
			run := datafile.Run{Kind: kind, Address: block, Count: min(1+m.rng.Uint64N(4), modelBlocks-block)}
			b.Runs, block = append(b.Runs, run), block+run.Count
			s.content.apply(seq, run)
		}
	}
	s.parent = parent
	m.states[seq] = s
	m.batches = append(m.batches, appendBatch(m.T, m.writer, b))
	slices.SortFunc(m.batches, func(a, b datafile.Summary) int { return cmp.Compare(a.Seq, b.Seq) })
}

func (m *model) startBranch(from uint64, sizeBytes int64) {
	m.seq++
	m.repeat(m.seq, from, sizeBytes)
	m.lineage.Start(Branch{First: m.seq, From: from, SizeBytes: sizeBytes})
}

func (m *model) addSnapshot(seq uint64, kind Kind) {
	m.lineage.Snapshots = append(m.lineage.Snapshots, Snapshot{Name: strconv.Itoa(m.rng.Int()), Seq: seq, Kind: kind})
}

// receive sets numbers aside for a graft, or finishes the graft for which that was done.
func (m *model) receive(since Snapshot) {
	if m.graft == 0 {
		m.repeat(m.seq+GraftSeqs, m.seq, m.states[m.seq].sizeBytes)
		m.graft, m.seq = m.seq+1, m.seq+GraftSeqs
		return
	}
	b := Branch{First: m.graft, SizeBytes: 1 + m.rng.Int64N(100)}
	if since.Seq < m.graft {
		b.From = since.Seq
	}
	m.repeat(b.First, b.From, b.SizeBytes)
	m.write(b.First+1, b.First)
	m.lineage.Graft(b)
	m.addSnapshot(b.First+1, Manual)
	m.graft, m.forked = 0, true
}

func deleteOne[T any](rng *rand.Rand, list []T) []T {
	if len(list) == 0 {
		return nil
	}
	i := rng.IntN(len(list))
	return slices.Delete(list, i, i+1)
}

// step makes one random change.
func (m *model) step() {
	l := &m.lineage
	var some Snapshot
	if len(l.Snapshots) > 0 {
		some = l.Snapshots[m.rng.IntN(len(l.Snapshots))]
	}
	switch n := m.rng.IntN(24); {
	case n < 3:
		m.addSnapshot(m.seq, []Kind{Manual, Scheduled, Temporary}[n])
	case n < 6:
		l.Snapshots = deleteOne(m.rng, l.Snapshots)
	case n == 6 && some.Seq != 0:
		l.Pins = append(l.Pins, Pin{Seq: some.Seq})
	case n == 7:
		l.Pins = deleteOne(m.rng, l.Pins)
	case n == 8 && some.Seq != 0: // a restore
		m.startBranch(some.Seq, m.states[some.Seq].sizeBytes)
		m.forked = true
	case n == 9: // a resize
		m.startBranch(m.seq, m.states[m.seq].sizeBytes+1)
	case n == 10:
		m.receive(some)
	case n == 11 && l.History.Window == 0:
		l.History = History{Window: time.Hour, Seq: m.seq}
	case n == 11:
		l.History = History{}
	case n == 12 && l.History.Window > 0:
		instants := slices.DeleteFunc(m.viewers(), func(v modelViewer) bool { return v.who != instant })
		l.History.Seq = instants[m.rng.IntN(len(instants))].seq
	case n == 13:
		l.Prune(nil)
	case n == 14:
		l.Prune(func(first, last uint64) bool {
			return slices.ContainsFunc(m.batches, func(b datafile.Summary) bool { return first <= b.Seq && b.Seq <= last })
		})
	default:
		m.seq++
		m.write(m.seq, m.seq-1)
	}
}

// viewers lists every kept state, once for each reason to keep it.
func (m *model) viewers() (all []modelViewer) {
	l := m.lineage
	if _, ok := l.Head(); ok {
		all = append(all, modelViewer{m.seq, head})
	}
	for i, s := range l.Snapshots {
		all = append(all, modelViewer{s.Seq, i})
	}
	for _, p := range l.Pins {
		all = append(all, modelViewer{p.Seq, pin})
	}
	for _, seq := range slices.Sorted(maps.Keys(m.states)) {
		if l.History.Window > 0 && seq >= l.History.Seq {
			all = append(all, modelViewer{seq, instant})
		}
	}
	return all
}

// path returns a state and all its ancestors.
func (m *model) path(seq uint64) map[uint64]bool {
	path := map[uint64]bool{}
	for ; seq != 0; seq = m.states[seq].parent {
		path[seq] = true
	}
	return path
}
