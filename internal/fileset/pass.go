package fileset

import (
	"math"
	"slices"
	"time"
)

// Pass is how far a check has got through the files that a set had when it began. It is
// all that is needed to go on after a restart, and is small enough for the manifest.
type Pass struct {
	Started time.Time `json:"started"`
	// The files numbered from Next to Last have not been begun. Next is 0 until the files
	// have been listed.
	Next uint64 `json:"next"`
	Last uint64 `json:"last"`
	// File, unless 0, is the number of the one that has been verified up to Offset.
	File   uint64 `json:"file,omitempty"`
	Offset int64  `json:"offset,omitempty"`
	// CheckedBytes is what has been verified.
	CheckedBytes int64 `json:"checked_bytes"`
	// Suspects are the ranges in which something is wrong. A pass that is resumed reads
	// them again to learn what, so it never reports damage that has been mended since.
	Suspects []fileRange `json:"suspects,omitempty"`
}

// fileRange is a range of the file with that number.
type fileRange struct {
	File uint64 `json:"file"`
	From int64  `json:"from"`
	To   int64  `json:"to"`
}

// maxSuspects is the number of ranges beyond which those of one file are merged.
const maxSuspects = 256

func (p *Pass) suspect(s fileRange) {
	if n := len(p.Suspects); n > 0 && p.Suspects[n-1].File == s.File && (p.Suspects[n-1].To == s.From || n >= maxSuspects) {
		p.Suspects[n-1].To = s.To
	} else {
		p.Suspects = append(p.Suspects, s)
	}
}

func (p *Pass) remainingBytes(files []*File) (total int64) {
	for _, f := range files {
		if f.Number == p.File {
			total += max(f.Bytes-p.Offset, 0)
		} else if p.Next <= f.Number && f.Number <= p.Last {
			total += f.Bytes
		}
	}
	return total
}

func (p *Pass) clone() *Pass {
	c := *p
	c.Suspects = slices.Clone(p.Suspects)
	return &c
}

// Scrub is what a manifest keeps for the scrub. The passes are never changed in place.
type Scrub struct {
	// Current, unless nil, is under way.
	Current *Pass `json:"current,omitempty"`
	// Damaged is the last whole pass, if that found data damaged.
	Damaged *Pass `json:"damaged,omitempty"`
}

// Scrub returns what SetScrub was last given, or what the manifest had.
func (s *Set) Scrub() Scrub {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.Scrub
}

// SetScrub has the next manifest carry the passes. It writes nothing.
func (s *Set) SetScrub(passes Scrub) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.manifest.Scrub = passes
}

// UnscrubbedBytes returns what the current pass has yet to verify, or else what a new one would.
func (s *Set) UnscrubbedBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.unscrubbedBytes()
}

func (m *manifest) unscrubbedBytes() int64 {
	if p := m.Scrub.Current; p != nil {
		return p.remainingBytes(m.Files)
	}
	return m.storedBytes()
}

// Checkpoint writes a manifest even if no commit needs one. That records the passes, and
// how long the files are that are being appended to. It counts as no change, so commits
// neither wait for it nor fail with it.
func (s *Set) Checkpoint() error { return s.save(math.MaxUint64) }
