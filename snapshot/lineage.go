// Package snapshot knows which batches of a directory each snapshot, clone and
// retained instant can see.
//
// A state of a volume is a sequence number. The numbers form a tree: each follows
// the one before it, except where a branch starts. A state sees the batches on
// its path to a root, on top of the state that the root was cloned from. Here a volume
// had a snapshot taken at 3, was written until 5, and was then restored to the snapshot:
//
//	1 - 2 - 3 - 4 - 5    the first branch
//	         \
//	          6 - 7      the head, which sees batches 2, 3 and 7
//
// A [Lineage] is that tree, with the states that must be kept. It promises that nothing done to
// it changes what a kept state sees, and that a census never reports as dead what one sees.
//
// The package does no I/O and no locking. Programs normally use it through the volume package,
// which stores these types as JSON in each volume's manifest.
package snapshot

import (
	"errors"
	"math"
	"slices"
	"sort"
	"time"
)

// Open is the Last of the branch that a volume writes to.
const Open = math.MaxInt64 >> 10

// Branch is the states from First to Last. A resize, a restore and a creation each
// start one. No batch has the number First.
type Branch struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
	// From is the state that First repeats. In a root it is 0, and First is empty
	// or repeats Base.
	From      uint64    `json:"from,omitempty"`
	Base      *Base     `json:"base,omitempty"`
	SizeBytes int64     `json:"size_bytes"`
	Time      time.Time `json:"time"`
	// Grafted marks a state that came from a backup, and is not one that the volume was in.
	Grafted bool `json:"grafted,omitempty"`
}

// Base is a state in another volume's directory.
type Base struct {
	Volume string `json:"volume"`
	Seq    uint64 `json:"seq"`
	// Pin is the ID of the pin there that keeps it, and Snapshot the name that it had.
	Pin      string `json:"pin"`
	Snapshot string `json:"snapshot"`
	// Depth counts the bases, this one included.
	Depth int `json:"depth"`
	// LiveBytes is the snapshot's.
	LiveBytes int64 `json:"live_bytes,omitempty"`
}

// Snapshot is a name for a state.
type Snapshot struct {
	Name string `json:"name"`
	// ID is random, and travels with the snapshot in a backup.
	ID   string    `json:"id"`
	Seq  uint64    `json:"seq"`
	Time time.Time `json:"time"`
	Kind Kind      `json:"kind,omitempty"`
	// User is who exports a Temporary one, and pays for it.
	User string `json:"user,omitempty"`
	// LiveBytes is the size of the blocks that hold data, or 0 if that is not known.
	LiveBytes int64 `json:"live_bytes,omitempty"`
}

// Kind says what deletes a snapshot, other than a user.
type Kind string

// The kinds.
const (
	Manual    Kind = ""
	Scheduled Kind = "scheduled"
	Temporary Kind = "temporary" // goes when its volume is next opened
)

// Pin keeps a state for a clone, for as long as a Base of that clone names it.
type Pin struct {
	ID     string `json:"id"`
	Volume string `json:"volume"`
	Seq    uint64 `json:"seq"`
}

// History keeps every state from Seq on, which was the latest at Since.
type History struct {
	Window time.Duration `json:"window_nanoseconds"`
	Seq    uint64        `json:"seq"`
	Since  time.Time     `json:"since"`
	// Shortened says that Since was last moved for a quota, and not by the window.
	Shortened bool `json:"shortened,omitempty"`
}

// Lineage is the tree, and the states of it that are kept. A number that is in no
// branch is seen by nobody.
type Lineage struct {
	Branches  []Branch   `json:"branches"` // in order
	Snapshots []Snapshot `json:"snapshots,omitempty"`
	Pins      []Pin      `json:"pins,omitempty"`
	History   History    `json:"history,omitzero"`
}

// Clone returns a copy that can be changed.
func (l Lineage) Clone() Lineage {
	return Lineage{slices.Clone(l.Branches), slices.Clone(l.Snapshots), slices.Clone(l.Pins), l.History}
}

// Check makes sure that the other methods are safe to use.
func (l Lineage) Check() error {
	var last uint64
	for i, b := range l.Branches {
		_, found := Lineage{Branches: l.Branches[:i]}.branch(b.From)
		if b.First <= last || b.Last < b.First || b.Last > Open || (b.From != 0 && !found) {
			return errors.New("the branches do not form a tree")
		}
		last = b.Last
	}
	for _, seq := range l.named() {
		if _, ok := l.branch(seq); !ok {
			return errors.New("a snapshot or a clone is on no branch")
		}
	}
	return nil
}

// named returns the states of the snapshots, and then of the pins.
func (l Lineage) named() (seqs []uint64) {
	for _, s := range l.Snapshots {
		seqs = append(seqs, s.Seq)
	}
	for _, p := range l.Pins {
		seqs = append(seqs, p.Seq)
	}
	return seqs
}

// Lent returns the states that are kept only for clones and exports, because no snapshot
// other than a temporary one names them.
func (l Lineage) Lent() map[uint64]bool {
	lent := map[uint64]bool{}
	for _, p := range l.Pins {
		lent[p.Seq] = true
	}
	for _, s := range l.Snapshots {
		if s.Kind == Temporary {
			lent[s.Seq] = true
		}
	}
	for _, s := range l.Snapshots {
		if s.Kind != Temporary {
			delete(lent, s.Seq)
		}
	}
	return lent
}

// Bases returns the states of other directories that the volume, its snapshots and its history build on.
func (l Lineage) Bases() (bases []*Base) {
	if !slices.ContainsFunc(l.Branches, func(b Branch) bool { return b.Base != nil }) {
		return nil
	}
	l.Pins = nil
	l.Prune(nil)
	for _, b := range l.Branches {
		if b.Base != nil {
			bases = append(bases, b.Base)
		}
	}
	return bases
}

func (l Lineage) branch(seq uint64) (int, bool) {
	i := sort.Search(len(l.Branches), func(i int) bool { return l.Branches[i].Last >= seq })
	return i, i < len(l.Branches) && l.Branches[i].First <= seq
}

// Head returns the branch that is written to. A deleted volume has none.
func (l Lineage) Head() (Branch, bool) {
	if i, ok := l.branch(Open); ok {
		return l.Branches[i], true
	}
	return Branch{}, false
}

// LastSeq returns the highest number that the lineage uses.
func (l Lineage) LastSeq() (seq uint64) {
	for _, b := range l.Branches {
		if seq = b.Last; seq == Open {
			seq = b.First
		}
	}
	return slices.Max(append(l.named(), seq, l.History.Seq))
}

// Find returns the position of a snapshot, or -1.
func (l Lineage) Find(name string) int {
	return slices.IndexFunc(l.Snapshots, func(s Snapshot) bool { return s.Name == name })
}

// End closes the head, if there is one, at seq.
func (l *Lineage) End(seq uint64) {
	if i, ok := l.branch(Open); ok {
		l.Branches[i].Last = seq
	}
}

// Start makes b the head. Its First is above every number in use.
func (l *Lineage) Start(b Branch) {
	l.End(b.First - 1)
	b.Last = Open
	l.Branches = append(l.Branches, b)
}

// GraftSeqs is how many sequence numbers a graft takes: one for its First, one that all its
// batches share, and one for the First of the rest of the branch that it interrupts.
const GraftSeqs = 3

// Graft adds a side branch for a state that was received from a backup. The caller set aside
// GraftSeqs numbers from b.First on, at b.Time. A branch that has since grown past them is split.
func (l *Lineage) Graft(b Branch) {
	b.Last, b.Grafted = b.First+1, true
	i, within := l.branch(b.First)
	if !within {
		l.Branches = slices.Insert(l.Branches, i, b)
		return
	}
	rest := l.Branches[i]
	rest.First, rest.From, rest.Base, rest.Time = b.Last+1, b.First-1, nil, b.Time
	l.Branches[i].Last = b.First - 1
	l.Branches = slices.Insert(l.Branches, i+1, b, rest)
}

// Path is what one state sees.
type Path struct {
	SizeBytes int64
	Base      *Base
	branches  Lineage
}

// Path returns what a state sees, which is nothing if it is on no branch. The
// head's is Path(Open).
func (l Lineage) Path(seq uint64) (p Path) {
	for i, ok := l.branch(seq); ok; i, ok = l.branch(seq) {
		b := l.Branches[i]
		if p.SizeBytes == 0 {
			p.SizeBytes = b.SizeBytes
		}
		b.Last, p.Base, seq = seq, b.Base, b.From
		p.branches.Branches = append(p.branches.Branches, b)
	}
	slices.Reverse(p.branches.Branches)
	return p
}

// Sees reports whether a batch is on the path.
func (p Path) Sees(seq uint64) bool {
	_, ok := p.branches.branch(seq)
	return ok
}

// Kept tells, without a census, what becomes of a block that the head overwrites. If the
// block's sequence number is at most surely, another state still sees it. If it is above
// possibly, none does, and the block is dead.
func (l Lineage) Kept() (surely, possibly uint64) {
	head := l.Path(Open)
	for _, seq := range l.named() {
		if possibly = max(possibly, seq); head.Sees(seq) {
			surely = max(surely, seq)
		}
	}
	if l.History.Window > 0 {
		possibly = Open
	}
	return surely, possibly
}

// Prune drops the states that nothing keeps, and joins a branch to its only child where no kept
// state lies between them. stored reports whether any batch from first to last is still stored.
// If it is nil, only branches with adjacent numbers are joined.
func (l *Lineage) Prune(stored func(first, last uint64) bool) {
	needed := make([]uint64, len(l.Branches)) // for each branch, its last state that is needed
	uses := make([]int, len(l.Branches))
	need := func(seq uint64) {
		if i, ok := l.branch(seq); ok {
			needed[i], uses[i] = max(needed[i], seq), uses[i]+1
		}
	}
	for _, seq := range append(l.named(), Open) {
		need(seq)
	}
	for i, b := range slices.Backward(l.Branches) {
		if l.History.Window > 0 && b.Last >= l.History.Seq {
			need(b.Last)
		}
		if uses[i] > 0 {
			need(b.From)
		}
	}
	var kept []Branch
	onlyForChild := false // the last branch in kept is needed for one reason only, which may be its child
	for i, b := range l.Branches {
		if uses[i] == 0 {
			continue
		}
		b.Last = needed[i]
		if n := len(kept) - 1; onlyForChild && b.From == kept[n].Last && b.Grafted == kept[n].Grafted &&
			(b.First == b.From+1 || (stored != nil && !stored(b.From+1, b.First))) {
			b.First, b.From, b.Base, kept = kept[n].First, kept[n].From, kept[n].Base, kept[:n]
		}
		kept, onlyForChild = append(kept, b), uses[i] == 1
	}
	l.Branches = kept
}
