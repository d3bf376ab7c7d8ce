package snapshot

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/varve-storage/varve/internal/testenv"
)

// Each random history ends with the volume's deletion, after which only its clones see anything.
func TestLineageAndCensusMatchTheModel(t *testing.T) {
	for seed := range testenv.Size[uint64](40, 1000) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			m := newModel(t, seed)
			for range 100 {
				m.step()
				m.checkPaths()
				m.checkKept()
				if dead := m.checkCensus(); m.rng.IntN(8) == 0 {
					m.compact(dead)
				}
			}
			m.lineage.End(m.seq)
			m.lineage.Snapshots, m.lineage.History = nil, History{}
			m.lineage.Prune(nil)
			m.compact(m.checkCensus())
			m.checkPaths()
			if len(m.lineage.Pins) == 0 && len(m.lineage.Branches)+len(m.batches) > 0 {
				t.Fatalf("%d branches and %d batches outlive the volume", len(m.lineage.Branches), len(m.batches))
			}
		})
	}
}

// checkPaths replays the stored batches for each kept state, as opening it would.
func (m *model) checkPaths() {
	must(m.T, m.lineage.Check())
	var needsBase bool
	for _, v := range m.viewers() {
		want, ancestors, p := m.states[v.seq], m.path(v.seq), m.lineage.Path(v.seq)
		if v.who == head {
			p = m.lineage.Path(Open)
		}
		got := modelState{want.parent, baseContent(p.Base), p.SizeBytes, p.Base}
		for _, b := range m.batches {
			if p.Sees(b.Seq) != ancestors[b.Seq] {
				m.Fatalf("%+v: Sees(%d) is %t in %+v", v, b.Seq, p.Sees(b.Seq), m.lineage)
			}
			for run := range b.Runs() {
				if p.Sees(b.Seq) {
					got.content.apply(b.Seq, run)
				}
			}
		}
		if got != want {
			m.Fatalf("%+v is %+v, want %+v, in %+v", v, got, want, m.lineage)
		}
		if last := m.lineage.LastSeq(); last > m.seq || (v.who >= 0 && last < v.seq) {
			m.Fatalf("LastSeq is %d, with %+v and the head at %d", last, v, m.seq)
		}
		needsBase = needsBase || (want.base != nil && v.who != pin)
	}
	if bases := m.lineage.Bases(); (len(bases) > 0) != needsBase {
		m.Fatalf("Bases gives %v for %+v", bases, m.lineage)
	}
}

func (m *model) checkKept() {
	surely, possibly := m.lineage.Kept()
	others := m.viewers()[1:]
	for block, seq := range m.states[m.seq].content {
		seen := slices.ContainsFunc(others, func(v modelViewer) bool { return m.states[v.seq].content[block] == seq })
		if seq != 0 && seq != fromBase && ((seq <= surely && !seen) || (seq > possibly && seen)) {
			m.Fatalf("Kept gives %d and %d, but that others see block %d of batch %d is %t", surely, possibly, block, seq, seen)
		}
	}
}

func TestCheckRefusesWhatIsNoTree(t *testing.T) {
	root := Branch{First: 1, Last: 5}
	for name, l := range map[string]Lineage{
		"a branch from 0":          {Branches: []Branch{{First: 0, Last: 5}}},
		"a branch that runs back":  {Branches: []Branch{{First: 5, Last: 4}}},
		"a branch beyond Open":     {Branches: []Branch{{First: 1, Last: Open + 1}}},
		"overlapping branches":     {Branches: []Branch{root, {First: 5, Last: 9, From: 2}}},
		"a parent on no branch":    {Branches: []Branch{root, {First: 8, Last: 9, From: 6}}},
		"a branch from itself":     {Branches: []Branch{root, {First: 8, Last: 9, From: 8}}},
		"a snapshot on no branch":  {Branches: []Branch{root}, Snapshots: []Snapshot{{Seq: 6}}},
		"a clone's pin on nothing": {Branches: []Branch{root}, Pins: []Pin{{Seq: 6}}},
	} {
		if l.Check() == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestPruneLeavesTheFewestBranches(t *testing.T) {
	resized := []Branch{{First: 1, Last: 5, SizeBytes: 1}, {First: 6, Last: Open, From: 5, SizeBytes: 2}}
	restored := []Branch{{First: 1, Last: 5}, {First: 6, Last: Open, From: 3}}
	for name, c := range map[string]struct {
		lineage Lineage
		stored  bool // whether the abandoned batches are
		want    []Branch
	}{
		"a resize":                      {Lineage{Branches: resized}, true, []Branch{{First: 1, Last: Open, SizeBytes: 2}}},
		"a resize after a snapshot":     {Lineage{Branches: resized, Snapshots: []Snapshot{{Seq: 2}}}, true, resized},
		"a restore":                     {Lineage{Branches: restored}, true, []Branch{{First: 1, Last: 3}, restored[1]}},
		"a restore, and then compacted": {Lineage{Branches: restored}, false, []Branch{{First: 1, Last: Open}}},
		"a restore within the history":  {Lineage{Branches: restored, History: History{Window: 1, Seq: 4}}, true, restored},
	} {
		if c.lineage.Prune(func(_, _ uint64) bool { return c.stored }); !slices.Equal(c.lineage.Branches, c.want) {
			t.Errorf("%s: got %+v, want %+v", name, c.lineage.Branches, c.want)
		}
	}
}

func TestLentLeavesOutStatesWithALastingSnapshot(t *testing.T) {
	l := Lineage{
		Snapshots: []Snapshot{{Seq: 1}, {Seq: 2, Kind: Scheduled}, {Seq: 2, Kind: Temporary}, {Seq: 3, Kind: Temporary}},
		Pins:      []Pin{{Seq: 1}, {Seq: 4}},
	}
	if got := slices.Sorted(maps.Keys(l.Lent())); !slices.Equal(got, []uint64{3, 4}) {
		t.Errorf("got %v", got)
	}
}
