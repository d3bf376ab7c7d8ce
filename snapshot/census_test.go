package snapshot

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/varve-storage/varve/datafile"
)

// record is one block of a stored write or trim.
type record struct {
	seq, block uint64
	kind       datafile.RunKind
}

// checkCensus compares a census with the answer that comes from asking every kept state about
// every stored block. It returns what is dead.
func (m *model) checkCensus() map[record]bool {
	dead := map[record]bool{}
	got, err := m.lineage.TakeCensus(m.Context(), m.batches, func(batch int, run datafile.Placed) {
		for i := range run.Count {
			r := record{m.batches[batch].Seq, run.Address + i, run.Kind}
			if dead[r] {
				m.Fatalf("%+v was reported twice", r)
			}
			dead[r] = true
		}
	})
	must(m.T, err)

	viewers, wantDead := m.viewers(), map[record]bool{}
	want := Census{OnlyBlocks: make([]uint64, len(m.lineage.Snapshots)), Lent: map[uint64]uint64{}}
	var lastSeen []uint64
	needed := m.neededTrims(viewers)
	for _, b := range m.batches {
		for run := range b.Runs() {
			trimNeeded := false
			for i := range run.Count {
				trimNeeded = trimNeeded || needed[record{b.Seq, run.Address + i, run.Kind}]
			}
			for block := run.Address; block < run.Address+run.Count; block++ {
				seers := slices.DeleteFunc(slices.Clone(viewers), func(v modelViewer) bool {
					return run.Kind == datafile.Trimmed || m.states[v.seq].content[block] != b.Seq
				})
				if len(seers) > 0 {
					lastSeen = append(lastSeen, m.count(&want, seers)...)
				} else if !trimNeeded { // a trim is dead only as a whole
					wantDead[record{b.Seq, block, run.Kind}] = true
				}
			}
		}
	}
	if !maps.Equal(dead, wantDead) {
		m.Fatalf("dead are %v, want %v, in %+v", dead, wantDead, m.lineage)
	}
	if want.lastSeen = got.lastSeen; !reflect.DeepEqual(got, want) {
		m.Fatalf("got %+v, want %+v, in %+v", got, want, m.lineage)
	}
	if !m.forked {
		m.checkOldest(got, lastSeen)
	}
	return dead
}

// count adds a block that some states see to a census. If they are all in the history, it
// returns the last.
func (m *model) count(c *Census, seers []modelViewer) (lastSeen []uint64) {
	if len(seers) == 1 && seers[0].who >= 0 {
		c.OnlyBlocks[seers[0].who]++
	}
	instants, borrowers, states := 0, 0, map[uint64]bool{}
	for _, v := range seers {
		if states[v.seq] = true; v.who == instant {
			instants++
		} else if v.who == pin || (v.who >= 0 && m.lineage.Snapshots[v.who].Kind == Temporary) {
			borrowers++
		}
	}
	switch len(seers) {
	case instants:
		c.HistoryBlocks++
		return []uint64{seers[len(seers)-1].seq}
	case borrowers:
		c.LentBlocks++
		for seq := range states {
			c.Lent[seq]++
		}
	}
	return nil
}

// neededTrims returns the trimmed blocks that are the last word on a block for some viewer,
// and lie over a stored write or a base.
func (m *model) neededTrims(viewers []modelViewer) map[record]bool {
	needed := map[record]bool{}
	for _, v := range viewers {
		var last [modelBlocks]record
		var written [modelBlocks]bool
		path := m.path(v.seq)
		for _, b := range m.batches {
			for run := range b.Runs() {
				for block := run.Address; path[b.Seq] && block < run.Address+run.Count; block++ {
					last[block], written[block] = record{b.Seq, block, run.Kind}, written[block] || run.Kind == datafile.Written
				}
			}
		}
		for block, r := range last {
			if r.kind == datafile.Trimmed && (written[block] || m.states[v.seq].base != nil) {
				needed[r] = true
			}
		}
	}
	return needed
}

// checkOldest is given, for each block that only the history sees, the last state that sees it.
func (m *model) checkOldest(c Census, lastSeen []uint64) {
	slices.Sort(lastSeen)
	for i, want := range lastSeen {
		// An earlier state is as good, if no stored batch tells the two apart.
		got := c.Oldest(uint64(i + 1))
		if got > want || slices.ContainsFunc(m.batches, func(b datafile.Summary) bool { return got < b.Seq && b.Seq <= want }) {
			m.Fatalf("Oldest(%d) is %d, want %d, in %+v", i+1, got, want, m.lineage)
		}
	}
}

// compact rewrites the batches without what is dead, and drops those that are left empty.
func (m *model) compact(dead map[record]bool) {
	var kept []datafile.Summary
	for _, old := range m.batches {
		b := datafile.Batch{Seq: old.Seq}
		for run := range old.Runs() {
			for block := run.Address; block < run.Address+run.Count; block++ {
				if !dead[record{b.Seq, block, run.Kind}] {
					b.Runs = append(b.Runs, datafile.Run{Kind: run.Kind, Address: block, Count: 1})
				}
			}
		}
		if len(b.Runs) > 0 {
			kept = append(kept, appendBatch(m.T, m.writer, b))
		}
	}
	m.batches = kept
}

func TestCensusFails(t *testing.T) {
	l := Lineage{Branches: []Branch{{First: 1, Last: Open}}}
	unordered := []datafile.Summary{appendBatch(t, newWriter(t), datafile.Batch{Seq: 2, Runs: []datafile.Run{
		{Kind: datafile.Written, Address: 5, Count: 1}, {Kind: datafile.Written, Address: 2, Count: 1},
	}})}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for want, ctx := range map[error]context.Context{datafile.ErrDamaged: t.Context(), context.Canceled: cancelled} {
		_, err := l.TakeCensus(ctx, unordered, func(_ int, run datafile.Placed) { t.Errorf("%+v was reported dead", run) })
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
