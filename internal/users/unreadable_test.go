package users

import (
	"maps"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
)

// An older list lies beside the latest, as after a crash or a copy over an earlier copy.
func TestAnUnreadableListBringsNoUserBack(t *testing.T) {
	s := mem.New(1)
	for _, name := range []string{"ann", "bob", "cat", "dan", "eve"} {
		add(t, alone(s), name)
	}
	older := s.Files()
	var both *mem.Store
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "remove" && both == nil {
			both = s.Crash()
		}
		return nil
	})
	wantError(t, alone(s).Delete(t.Context(), "ann"), nil)

	for sector := range both.BadSectors(true) {
		r, before := alone(sector.Unreadable), sector.Unreadable.Files()
		if older[sector.Path] == 0 {
			_, err := r.Add(t.Context(), "fay")
			wantError(t, err, datafile.ErrDamaged)
			if report := check(t, r); len(report.Lost) != 1 || !maps.Equal(before, sector.Unreadable.Files()) {
				t.Fatalf("%v: %+v, or the files were changed", sector, report)
			}
			sector.Unreadable.Mend()
		}
		if got := names(t, alone(sector.Unreadable)); len(got) != 4 {
			t.Fatalf("%v: the users are %v", sector, got)
		}
	}
}
