package volume

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/readcache"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// only returns the path and the content of the one file with that extension.
func only(t *testing.T, s *mem.Store, extension string) (path string, content []byte) {
	t.Helper()
	for p := range s.Files() {
		if strings.HasSuffix(p, extension) {
			if path != "" {
				t.Fatalf("both %s and %s exist", path, p)
			}
			path = p
		}
	}
	s.Kill().Damage(path, func(p []byte) []byte { content = p; return p })
	return path, content
}

func TestTheLogVouchesForTheDataUnderIt(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	defer closeCatalog(t, c)
	v := create(t, c, "v", 4*BlockSize)
	model := slices.Concat(fill(1, BlockSize), fill(2, BlockSize), fill(3, BlockSize), fill(4, BlockSize))
	for _, commit := range []struct {
		first, end int64
		drained    bool
	}{{0, 1, false}, {1, 3, true}, {3, 4, false}} {
		write(t, v, model[commit.first*BlockSize:commit.end*BlockSize], commit.first*BlockSize)
		if commit.drained {
			drain(t, v)
			v.disk.Wait()
		}
		must(t, v.Commit())
	}
	data, _ := only(t, s, ".data")
	log, _ := only(t, s, ".log")

	image := s.Kill()
	image.Damage(data, func(p []byte) []byte { // its mark is lost, and a block is damaged
		return flip(int64(bytes.Index(p, fill(2, 64))))(p[:len(p)-store.Alignment])
	})
	if damaged := checkNeverWrong(t, image, model, "unmarked"); damaged != 1 {
		t.Errorf("%d blocks are damaged, want 1", damaged)
	}
	image = s.Kill()
	image.Damage(data, func(p []byte) []byte { return p[:store.Alignment] })
	if checkNeverWrong(t, image, model, "cut") == 0 {
		t.Error("the loss of a data batch went unnoticed")
	}
	image = s.Kill()
	image.Damage(log, flip(store.Alignment+40)) // the summary of a batch that the data file has too
	if damaged := checkNeverWrong(t, image, model, "redundant"); damaged != 0 {
		t.Errorf("%d blocks were lost with a redundant summary", damaged)
	}
}

func TestAnOlderManifestIsRefused(t *testing.T) {
	for _, length := range []int64{BlockSize, 1 << 20} { // to the log, and to a data file
		s := mem.New(1)
		c := open(t, s)
		v := create(t, c, "v", 1<<20)
		oldPath, old := only(t, s, ".manifest")
		write(t, v, fill(1, length), 0)
		must(t, v.Commit())
		v.disk.Wait()

		image := s.Kill()
		newPath, _ := only(t, image, ".manifest")
		image.Damage(newPath, func([]byte) []byte { return nil })
		dir, err := store.Seize(image, "volumes/v", "test")
		must(t, err)
		w, err := dir.Create(strings.TrimPrefix(oldPath, "volumes/v/"), store.Bulk)
		must(t, err)
		must(t, errors.Join(w.Append(old), w.Sync(), w.Close()))
		if checkNeverWrong(t, image, read(t, v, 0, v.Size()), "old manifest") == 0 {
			t.Error("the volume opened")
		}
		closeCatalog(t, c)
	}
}

func TestAFailedReadIsReportedUntilOneSucceeds(t *testing.T) {
	s := mem.New(1)
	c := open(t, s, func(s *shared) { s.ReadCache = readcache.New(0) })
	defer closeCatalog(t, c)
	v := create(t, c, "v", 4*BlockSize)
	write(t, v, fill(1, 4*BlockSize), 0)
	drain(t, v)
	s.SetHook(func(o mem.Op) error {
		if o.Kind == "read" {
			return errInjected
		}
		return nil
	})
	var err error
	eventually(t, "a read that misses the store's cache", func() bool {
		_, err = v.ReadAt(make([]byte, 10), BlockSize)
		return err != nil
	})
	if got := info(t, c, "v").Damaged; !errors.Is(err, errInjected) || !slices.Equal(got, []Range{{BlockSize, BlockSize}}) || c.Stats().DamagedReads != 1 {
		t.Fatalf("%v; ranges %v", err, got)
	}
	s.SetHook(nil)
	if expect(t, v, 0, fill(1, 4*BlockSize)); info(t, c, "v").Damaged != nil {
		t.Fatal("the range is still called damaged")
	}
}

func TestADamagedVolumeThatHoldsAClonesDataIsKept(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	v := create(t, c, "v", 100)
	write(t, v, fill(1, 100), 0)
	snap(t, c, "v@s")
	must(t, c.Clone("v@s", "clone"))
	must(t, v.disk.Seal())
	before := s.Files()
	write(t, v, fill(2, 100), 0)
	closeCatalog(t, c)
	s = s.Kill()
	for path := range s.Files() {
		if before[path] == 0 && strings.HasSuffix(path, ".data") {
			s.Damage(path, func([]byte) []byte { return nil })
		}
	}
	c = open(t, s, func(s *shared) { s.ReadCache = readcache.New(0) })
	defer closeCatalog(t, c)
	once(s, "list", "volumes/clone", inject)
	if first, second := c.Delete("v"), c.Delete("v"); !errors.Is(first, errInjected) || !errors.Is(second, ErrDamaged) {
		t.Fatal(first, second)
	}
	holds(t, c, "clone", fill(1, 100))

	// Removed by hand, its place is not taken by a new volume of its name.
	for path := range s.Files() {
		if strings.HasPrefix(path, "volumes/v/") {
			s.Damage(path, func([]byte) []byte { return nil })
		}
	}
	write(t, create(t, c, "v", 100), fill(9, 100), 0)
	snap(t, c, "v@s")
	c.cleanUp(false)
	if got, err := content(c, "clone"); err == nil {
		t.Fatalf("the clone reads %v", got)
	}
}
