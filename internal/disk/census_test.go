package disk

import (
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/snapshot"
)

func TestHistoryExpiresThoughACensusComesAtABadMoment(t *testing.T) {
	const size = 1 << 20
	for _, file := range []string{".data", ".manifest"} {
		t.Run(file, func(t *testing.T) {
			r := newRig(t, mem.New(1))
			r.shared.Compaction.QuietTime = 3 * time.Millisecond
			d := r.create("v", snapshot.Branch{SizeBytes: size})
			r.write(d, 1, 0, size/blocks.Size)
			must(t, d.Configure(func(m *Meta) error { m.History.Window = 100 * time.Millisecond; return nil }))
			r.once("sync", file, func() error {
				if file == ".data" { // a census that cannot see the batch yet
					return d.compactor.Exclusively(t.Context(), func() error { return contents{d}.Review(t.Context(), true) })
				}
				return errInjected
			})
			r.write(d, 2, 0, size/blocks.Size)
			must(t, d.Commit())
			r.eventually(d, "history to expire", func() bool { return d.Describe().StoredBytes < size*3/2 })
			must(t, d.Close(true))
			if used := r.shared.WriteCache.UsedBytes(); used != 0 {
				t.Fatalf("%d bytes of write cache are in use after Close", used)
			}
		})
	}
}
