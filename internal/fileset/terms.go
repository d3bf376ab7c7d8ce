package fileset

import (
	"math/rand/v2"
	"slices"
)

// maxTerms bounds the terms that a manifest remembers.
const maxTerms = 16

// A term lasts from one opening of a set to the next. Sequence numbers alone do not
// identify a state: when an older copy of a store is served, the same numbers are
// given to other batches. A term's ID is random, so the pair is never used twice.
type term struct {
	ID uint64 `json:"id,string"`
	// After is the last batch that the set had when the term began.
	After uint64 `json:"after"`
}

// Position names a durable state: the batches up to Seq, the last of them from Term.
type Position struct{ Term, Seq uint64 }

// BeginTerm must come between opening a set and its first commit, if Positions is
// to be used. It writes nothing, since that commit lists a new file and so saves
// the manifest.
func (s *Set) BeginTerm() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.committedSeq = s.manifest.Seq
	terms := s.manifest.Terms
	if len(terms) == 0 {
		terms = []term{{}} // stands for all that was written without terms
	}
	if last := len(terms) - 1; last > 0 && terms[last].After >= s.committedSeq {
		terms = terms[:last] // it committed nothing, so no position names it
	}
	terms = append(slices.Clip(terms), term{ID: rand.Uint64(), After: s.committedSeq})
	s.manifest.Terms = terms[max(len(terms)-maxTerms, 0):]
}

// Positions returns how far each of the latest terms got, oldest first. The last is
// the set's present position. The set holds all that it held at an earlier position
// if that one's term is listed, with the same sequence number or a higher one.
func (s *Set) Positions() []Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	terms := s.manifest.Terms
	positions := make([]Position, 0, len(terms))
	for i, t := range terms {
		if i+1 < len(terms) {
			positions = append(positions, Position{t.ID, terms[i+1].After})
		} else if s.committedSeq > t.After {
			positions = append(positions, Position{t.ID, s.committedSeq})
		}
	}
	return positions
}
