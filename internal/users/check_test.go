package users

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
)

// harms returns every flip of a byte, every cut, and the removal of a file of that size.
func harms(sizeBytes int64) map[string]func([]byte) []byte {
	all := map[string]func([]byte) []byte{"removed": func([]byte) []byte { return nil }}
	for at := range sizeBytes {
		all[fmt.Sprint("flipped at ", at)] = func(p []byte) []byte { p[at] ^= 1 << (at % 8); return p }
		all[fmt.Sprint("cut at ", at)] = func(p []byte) []byte { return p[:at] }
	}
	return all
}

func check(t *testing.T, r *Registry) Report {
	t.Helper()
	report, err := r.Check(t.Context())
	wantError(t, err, nil)
	return report
}

func TestHarmToAnyOneFileIsReportedAndBringsNothingBack(t *testing.T) {
	whole := mem.New(1)
	r := alone(whole)
	kept, deleted := add(t, r, "kept"), add(t, r, "deleted")
	wantError(t, r.Delete(t.Context(), "deleted"), nil)
	if report := check(t, r); len(report.Lost)+len(report.Flaws) > 0 || report.CheckedBytes == 0 {
		t.Fatalf("with no harm: %+v", report)
	}
	for file, sizeBytes := range whole.Files() {
		for name, harm := range harms(sizeBytes) {
			s := whole.Crash()
			s.Damage(file, harm)
			r, before := alone(s), s.Files()
			_, keptFound, keptErr := r.ByAccessKey(t.Context(), kept.AccessKey)
			report := check(t, r)
			if path.Base(file) == witness {
				signsAs(t, r, deleted.AccessKey, deleted.SecretKey, "")
				if !keptFound || len(report.Flaws) != 1 || len(report.Lost) > 0 || len(check(t, r).Flaws) > 0 {
					t.Fatalf("%s %s: found %t, %v, %+v; want a flaw that is then mended", file, name, keptFound, keptErr, report)
				}
				continue
			}
			_, addErr := r.Add(t.Context(), "deleted")
			for _, err := range []error{keptErr, addErr} {
				if !errors.Is(err, datafile.ErrDamaged) && !errors.Is(err, datafile.ErrUnsupported) {
					t.Fatalf("%s %s: got the error %v", file, name, err)
				}
			}
			if len(report.Lost) != 1 || !maps.Equal(s.Files(), before) {
				t.Fatalf("%s %s: %+v, and the files %v became %v", file, name, report, before, s.Files())
			}
		}
	}
}

func TestACheckFinishesAChangeThatACrashCutShort(t *testing.T) {
	s := mem.New(1)
	add(t, alone(s), "ann")
	var crashed *mem.Store
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "remove" && crashed == nil {
			crashed = s.Crash() // with the manifests from before and after
		}
		return nil
	})
	wantError(t, alone(s).Delete(t.Context(), "ann"), nil)
	alone(crashed).Scrub(t.Context(), 0)
	for file := range crashed.Files() {
		harmed := crashed.Crash()
		harmed.Damage(file, func([]byte) []byte { return nil })
		if list, _ := alone(harmed).List(t.Context()); len(list) > 0 {
			t.Errorf("without %s, ann is back", file)
		}
	}
}

func TestTheScrubFindsWhatAServerThatRemembersTheListWouldNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		r := alone(s)
		ann := add(t, r, "ann")
		signsAs(t, r, ann.AccessKey, ann.SecretKey, "ann")
		go r.Scrub(t.Context(), 7*24*time.Hour)
		if synctest.Wait(); r.LastCheck().Time.IsZero() || len(r.LastCheck().Lost) > 0 {
			t.Fatalf("at the start: %+v", r.LastCheck())
		}
		s.Damage(slices.Min(slices.Collect(maps.Keys(s.Files()))), func([]byte) []byte { return nil })
		time.Sleep(maxScrubInterval)
		if synctest.Wait(); len(r.LastCheck().Lost) != 1 {
			t.Fatalf("with no manifest: %+v", r.LastCheck())
		}
		_, err := r.Add(t.Context(), "bob")
		wantError(t, err, datafile.ErrDamaged)
		signsAs(t, r, ann.AccessKey, ann.SecretKey, "ann")
	})
}
