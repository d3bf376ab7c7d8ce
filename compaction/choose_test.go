package compaction

import (
	"testing"

	"github.com/varve-storage/varve/internal/fileset"
)

func TestSmallFilesAreHeldToTheRatio(t *testing.T) {
	const files, live, dead, frame = 100, 100 << 10, 36 << 10, 16 << 10
	var s survey
	for range files {
		s.add(fileset.Info{File: &fileset.File{}, Bytes: live + dead + frame, FrameBytes: frame}, dead, false)
	}
	if got, least := excess(s.storedBytes, s.liveBytes, 1.5), int64(files*(live+dead+frame-1.5*live)); got < least {
		t.Fatalf("the excess is %d bytes, not at least %d", got, least)
	}
}
