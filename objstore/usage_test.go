package objstore

import (
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestAUserPaysForOldVersionsAndUnfinishedUploads(t *testing.T) {
	s := mem.New(1)
	c := open(t, s, tiny(s))
	b := create(t, c, BucketInfo{Name: "b", Owner: "ann", Versioning: VersioningEnabled})
	put(t, b, "k", noise(1, 100))
	put(t, b, "k", noise(2, 20))
	startUpload(t, b, "k", noise(3, 3))
	image := s.Crash()
	for _, c := range []*Catalog{c, open(t, image, tiny(image))} {
		if got, err := c.LiveBytesOf(background, "ann"); err != nil || got != 123 {
			t.Fatalf("got %d and %v, want 123", got, err)
		}
	}
}
