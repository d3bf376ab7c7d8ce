package fileset

import (
	"log/slog"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
)

// A killed process leaves bytes that can be read and are not durable. What recovery has
// shown of them must survive a power loss, even if the store has no room for a new manifest.
func TestWhatRecoveryShowsIsDurable(t *testing.T) {
	s := mem.New(1)
	set, err := Create(seize(t, s), []byte(`"old"`), 0, slog.New(slog.DiscardHandler))
	succeed(t, err)
	a := set.Appender(datafile.Data, 1<<20, &Counters{})
	var kills []*mem.Store
	s.SetHook(func(mem.Op) error {
		kills = append(kills, s.Kill())
		return nil
	})
	for seq := range uint64(2) {
		_, err = a.Commit(numbered(seq + 1))
		succeed(t, err)
	}
	succeed(t, set.SetMeta([]byte(`"new"`)))

	for i, killed := range kills {
		killed.SetCapacity(1)
		shown, batches, err := recoverSet(seize(t, killed))
		succeed(t, err)
		for range 20 {
			kept, again, err := recoverSet(seize(t, killed.Crash()))
			if succeed(t, err); string(kept.Meta()) != string(shown.Meta()) || len(again) != len(batches) {
				t.Fatalf("a kill before operation %d left %s and %d batches, and a power loss then %s and %d",
					i, shown.Meta(), len(batches), kept.Meta(), len(again))
			}
		}
	}
}
