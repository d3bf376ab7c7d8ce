package volume

import (
	"testing"
	"testing/synctest"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestTheCacheDrainsEarlyOnlyWhileLargeCommitsComeRegularly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const usual = 40
		c := open(t, mem.New(1), func(s *shared) { s.WriteCache.MaxLogBlocks = 8 })
		defer closeCatalog(t, c)
		v, off := create(t, c, "v", 1<<30), int64(0)
		syncsWhileWriting := func(blocks int) int64 {
			before := c.Stats().Syncs
			for range blocks {
				write(t, v, fill(1, BlockSize), off)
				off += BlockSize
				synctest.Wait()
			}
			return c.Stats().Syncs - before
		}
		for _, step := range []struct {
			what   string
			blocks int
			syncs  int64
			commit bool
		}{
			{"before the first commit", usual, 0, true},
			{"after a large commit", usual, 4, true},
			{"until the commit is overdue", 2 * usual, 10, false},
			{"once it is overdue", 4 * usual, 0, false},
		} {
			if got := syncsWhileWriting(step.blocks); got != step.syncs {
				t.Errorf("%s: %d syncs, want %d", step.what, got, step.syncs)
			}
			if step.commit {
				must(t, v.Commit())
			}
		}
		expect(t, v, 0, fill(1, off))
	})
}
