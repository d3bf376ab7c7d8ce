package local

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/varve-storage/varve/internal/store"
)

func succeed(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func wantInUse(t *testing.T, path string) {
	t.Helper()
	for _, open := range []func(string) (*Store, error){Open, OpenReadOnly} {
		if _, err := open(path); err == nil || !strings.Contains(err.Error(), "in use") {
			t.Fatalf("got %v, want the store to be in use", err)
		}
	}
}

func TestACopyThatSharesTheLockFileOpensBesideItsOriginal(t *testing.T) {
	original, copied := t.TempDir(), t.TempDir()
	s := must(Open(original))
	succeed(t, os.Link(filepath.Join(original, lockName), filepath.Join(copied, lockName)))
	before := readHolder(filepath.Join(original, lockName))
	succeed(t, must(OpenReadOnly(copied)).Close())
	other := must(Open(copied))
	if after := readHolder(filepath.Join(original, lockName)); after != before {
		t.Errorf("the original's lock file went from %v to %v", before, after)
	}
	wantInUse(t, original)
	wantInUse(t, copied)
	succeed(t, s.Close(), other.Close())
}

func TestTheLockOutlivesItsFile(t *testing.T) {
	path := t.TempDir()
	s := must(Open(path))
	succeed(t, os.Remove(filepath.Join(path, lockName)))
	wantInUse(t, path)
	succeed(t, s.Close())
}

func TestABuildThatLocksOnlyTheFileIsRespectedAndKeptOut(t *testing.T) {
	path := t.TempDir()
	s := must(Open(path))
	file := must(os.OpenFile(filepath.Join(path, lockName), os.O_RDWR, 0))
	if flock(file) == nil {
		t.Fatal("the file is not locked")
	}
	succeed(t, s.Close(), flock(file), os.Link(file.Name(), filepath.Join(t.TempDir(), lockName)))
	must(file.WriteAt([]byte("1         \n"), 0))
	wantInUse(t, path)
	succeed(t, file.Close())
}

// A server on another machine is like this: a network file system passes on only the lock of
// the file, and may give that machine another identity for the root directory.
func TestALockFileThatNoCopySharesIsRespectedWhateverItSays(t *testing.T) {
	path := t.TempDir()
	file := must(os.Create(filepath.Join(path, lockName)))
	must(file.Write(holder{pid: 1, storeID: must(identify(path)) + 1}.encode()))
	succeed(t, flock(file))
	wantInUse(t, path)
	succeed(t, file.Close())
}

func TestAReaderChangesNothingAndKeepsServersOut(t *testing.T) {
	path := t.TempDir()
	succeed(t, os.WriteFile(filepath.Join(path, ".spare0"), nil, fileMode))
	s := must(OpenReadOnly(path))
	wantInUse(t, path)
	if _, err := store.Seize(s, "d", "test"); !errors.Is(err, store.ErrFenced) {
		t.Errorf("taking a directory gave %v", err)
	}
	if succeed(t, s.Close()); len(must(os.ReadDir(path))) != 1 {
		t.Errorf("the store has %v", must(os.ReadDir(path)))
	}
}

func TestFilesThatAreSharedOrHaveABadSectorAreNotReused(t *testing.T) {
	s := must(Open(t.TempDir()))
	d := must(store.Seize(s, "d", "test"))
	write := func(name string) {
		w := must(d.Create(name, store.Log))
		succeed(t, w.Append([]byte(name)), w.Close())
	}
	write("linked")
	write("bad")
	r := must(d.Open("bad"))
	if err := r.(*reader).explain(syscall.EIO); !errors.Is(err, store.ErrUnreadable) {
		t.Error(err)
	}
	succeed(t, r.Close(), os.Link(filepath.Join(s.root, "d/linked"), filepath.Join(s.root, "first")), d.Remove("linked"), d.Remove("bad"))
	if s.spares.bytes() != 0 {
		t.Error("one of them was kept")
	}

	write("spare")
	succeed(t, d.Remove("spare"), os.Link(s.spares.path(0), filepath.Join(s.root, "second")))
	write("other")
	if got := must(os.ReadFile(filepath.Join(s.root, "second"))); !strings.HasPrefix(string(got), "spare") {
		t.Errorf("the copy of a spare file has become %.5q", got)
	}
	succeed(t, s.Close())
}

func TestTheRecordOfDeletionsIsBounded(t *testing.T) {
	s := must(Open(t.TempDir()))
	d := must(store.Seize(s, "volumes/v", "test")).(store.CopyableDir)
	succeed(t, d.RecordDeletion(store.Deletion{Set: 1, Time: 1}))
	s.deletions.all = append(s.deletions.all, make([]deletion, maxDeletions-1)...)
	succeed(t, d.RecordDeletion(store.Deletion{Set: 2, LastNumber: 9, Time: 2}), s.Close())
	s = must(Open(s.root))
	got := s.View("volumes/v").(store.Copyable).Deletions()
	if len(got) != 1 || got[0] != (store.Deletion{Set: 2, LastNumber: 9, Time: 2, Here: true}) {
		t.Errorf("got %+v", got)
	}
	if size := must(os.Stat(s.deletions.path(s.deletions.all[0]))).Size(); size != 0 {
		t.Errorf("the record has %d bytes, and so takes a block of the disk", size)
	}
	succeed(t, s.Close())
}
