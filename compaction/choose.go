package compaction

import (
	"cmp"
	"math"
	"slices"

	"github.com/varve-storage/varve/internal/fileset"
)

const (
	// maxVictims bounds the files of one rewrite.
	maxVictims = 256
	// More than maxSmallFiles of under an eighth of the usual size are merged.
	maxSmallFiles = 16
	// A file is not rewritten for less than this share of its size.
	minGain = 1.0 / 64
)

// candidate is a file and what rewriting it would give.
type candidate struct {
	fileset.Info
	garbageBytes int64
}

func (c candidate) liveBytes() int64 { return c.Bytes - c.garbageBytes }

func (c candidate) worthwhile() bool {
	return c.Flawed || float64(c.garbageBytes) > minGain*float64(c.Bytes)
}

// survey is a set's files at one moment.
type survey struct {
	files                  []candidate
	storedBytes, liveBytes int64
	newest                 uint64
}

func (c *Compactor) survey() (s survey) {
	for _, info := range c.set.Files() {
		deadBytes, empty := c.contents.Dead(info.File)
		s.add(info, deadBytes, empty)
	}
	return s
}

func (s *survey) add(info fileset.Info, deadBytes int64, empty bool) {
	f := candidate{info, min(deadBytes+info.SlackBytes, info.Bytes-1)}
	if empty {
		f.garbageBytes = info.Bytes
	}
	s.files, s.newest = append(s.files, f), max(s.newest, f.Number)
	// A file's header and footer cannot be freed while a block in it is live, so they are not
	// garbage. They do not count as live either, or the ratio would allow more garbage for them.
	s.storedBytes, s.liveBytes = s.storedBytes+f.Bytes, s.liveBytes+max(f.liveBytes()-f.FrameBytes, 0)
}

// excess returns by how much the files pass the ratio. Live bytes include record
// headers and summaries, which the user's ratio does not.
func excess(storedBytes, liveBytes int64, ratio float64) int64 {
	const headers = 1.025
	return storedBytes - int64(ratio/headers*float64(liveBytes))
}

// exceeds returns by how much a set passes the ratio that the store can afford just now,
// and whether that is enough to start rewriting.
func (p *Pool) exceeds(storedBytes, liveBytes int64, quiet bool) (bytes int64, over bool) {
	ratio, slack, lowOnSpace := p.ratio, min(busySlackBytes, p.FileBytes), p.lowOnSpace.Load()
	if lowOnSpace {
		ratio = MinRatio
	}
	if quiet || lowOnSpace {
		slack = min(slack, quietSlackBytes)
	}
	bytes = excess(storedBytes, liveBytes, ratio)
	// On a full store, what the ratio allows can be more than the whole reserve.
	return bytes, bytes > slack || (lowOnSpace && p.Full())
}

func (s survey) where(wanted func(candidate) bool) []candidate {
	return slices.DeleteFunc(slices.Clone(s.files), func(c candidate) bool { return !wanted(c) })
}

// rank puts first the files that give most for the work. Age counts, as a file that
// has kept its data for long will not empty by itself.
func (s survey) rank(files []candidate) []candidate {
	score := func(c candidate) float64 {
		age := math.Log2(float64(s.newest - c.Number + 16))
		return age * float64(c.garbageBytes) / float64(c.liveBytes()+1)
	}
	slices.SortStableFunc(files, func(a, b candidate) int { return cmp.Compare(score(b), score(a)) })
	return files
}

// pickVictims returns the leading files whose live data fits in one of fileBytes. A first
// file that is larger goes alone. Their live data never exceeds freeBytes.
func pickVictims(files []candidate, fileBytes, freeBytes int64) (victims []candidate) {
	var total int64
	for _, c := range files {
		if c.liveBytes() > freeBytes || (len(victims) > 0 && c.Reduced != victims[0].Reduced) {
			continue
		}
		if total += c.liveBytes(); len(victims) == maxVictims || (len(victims) > 0 && total > min(fileBytes, freeBytes)) {
			break
		}
		victims = append(victims, c)
	}
	return victims
}
