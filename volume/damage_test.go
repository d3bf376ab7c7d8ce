package volume

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

func flip(at int64) func([]byte) []byte {
	return func(p []byte) []byte {
		p = slices.Clone(p)
		p[at] ^= 0x10
		return p
	}
}

// checkNeverWrong reads each block, and returns how many gave ErrDamaged.
func checkNeverWrong(t *testing.T, s *mem.Store, model []byte, what string) (damaged int) {
	t.Helper()
	before := s.Files()
	c := open(t, s)
	defer closeCatalog(t, c)
	v, err := c.Attach("v", "test")
	if errors.Is(err, ErrDamaged) {
		if !maps.Equal(before, s.Files()) {
			t.Fatalf("%s: files of a volume that did not open were changed", what)
		}
		return len(model) / BlockSize
	} else if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	got := make([]byte, BlockSize)
	for off := int64(0); off < v.Size(); off += BlockSize {
		if _, err := v.ReadAt(got, off); errors.Is(err, ErrDamaged) {
			damaged++
		} else if err != nil || !bytes.Equal(got, model[off:][:BlockSize]) {
			t.Fatalf("%s: offset %d gave wrong data, or %v", what, off, err)
		}
	}
	return damaged
}

func TestDamageIsNeverMistakenForData(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		model := make([]byte, 64*BlockSize)
		v := create(t, c, "v", int64(len(model)))
		for i := range 60 {
			o := randomOp(rng, v.Size())
			if i >= 57 { // leave the last commits in the log alone
				drain(t, v)
				v.disk.Wait()
				o = op{int64(i) * BlockSize, BlockSize, fill(byte(i+1), BlockSize)}
			}
			o.onModel(model)
			must(t, o.onVolume(v))
			must(t, v.Commit())
		}
		var killed *mem.Store
		// the loss of a file that it is writing is no loss
		must(t, v.disk.Compactor().Exclusively(t.Context(), func() error { killed = s.Kill(); return nil }))
		recovered := killed.Kill()
		recoverer := open(t, recovered)
		info(t, recoverer, "v")
		closeCatalog(t, recoverer)
		closeCatalog(t, c)

		for name, image := range map[string]*mem.Store{"killed": killed, "recovered": recovered, "closed": s} {
			for path, size := range image.Files() {
				try := func(what string, change func([]byte) []byte) int {
					s := image.Kill()
					s.Damage(path, change)
					return checkNeverWrong(t, s, model, name+": "+what+" "+path)
				}
				if try("remove", func([]byte) []byte { return nil }) == 0 && !strings.HasSuffix(path, ".footer") {
					t.Fatalf("%s: the loss of %s went unnoticed", name, path)
				}
				for range 6 {
					try("flip", flip(rng.Int64N(size)))
					try("flip", flip(rng.Int64N(min(size, 200))))
					if name != "killed" { // the cut tail of a file being written is like a torn one
						try("cut", func(p []byte) []byte { return p[:rng.Int64N(size)] })
					}
				}
			}
		}
	})
}

func TestDamagedBlockIsNamedAndHeals(t *testing.T) {
	for _, where := range []string{".log", ".data"} {
		t.Run(where, func(t *testing.T) {
			s := mem.New(1)
			c := open(t, s)
			defer closeCatalog(t, c)
			v := create(t, c, "v", 4*BlockSize)
			write(t, v, fill(1, 4*BlockSize), 0)
			drain(t, v)
			write(t, v, fill(2, BlockSize), 2*BlockSize)
			if where == ".data" {
				drain(t, v)
			}
			must(t, v.Commit())
			image := s.Kill()
			for path := range image.Files() {
				if strings.HasSuffix(path, where) {
					image.Damage(path, func(p []byte) []byte { return flip(int64(bytes.Index(p, fill(2, 64))) + 99)(p) })
				}
			}

			after := open(t, image)
			defer closeCatalog(t, after)
			v = attach(t, after, "v")
			expect(t, v, 0, fill(1, 2*BlockSize))
			if _, err := v.ReadAt(make([]byte, 4*BlockSize), 0); !errors.Is(err, ErrDamaged) ||
				!strings.Contains(err.Error(), "4096 bytes at offset 8192") {
				t.Fatalf("read: %v", err)
			}
			if _, err := v.WriteAt([]byte{3}, 2*BlockSize); !errors.Is(err, ErrDamaged) {
				t.Fatalf("a write to part of the block: %v", err)
			}
			if got := after.Owned()[0].Damaged; !slices.Equal(got, []Range{{2 * BlockSize, BlockSize}}) {
				t.Fatalf("damaged ranges: %v", got)
			}
			write(t, v, fill(1, BlockSize), 2*BlockSize)
			expect(t, v, 0, fill(1, 4*BlockSize))
			if got := after.Owned()[0].Damaged; got != nil {
				t.Fatalf("damaged ranges after overwriting: %v", got)
			}
		})
	}
}

func TestDamagedFooterLosesNothing(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	model := fill(1, 8*BlockSize)
	write(t, create(t, c, "v", 8*BlockSize), model, 0)
	closeCatalog(t, c)
	image := s.Crash()
	for path, size := range image.Files() {
		if strings.HasSuffix(path, ".data") {
			image.Damage(path, flip(size-1))
		}
	}
	if damaged := checkNeverWrong(t, image, model, "footer"); damaged != 0 {
		t.Fatalf("%d blocks were lost", damaged)
	}
}

func TestLongUnalignedWriteReadsOnlyItsEdges(t *testing.T) {
	s := mem.New(1)
	c := open(t, s)
	defer closeCatalog(t, c)
	v := create(t, c, "v", 4<<20)
	write(t, v, fill(1, BlockSize), 1<<20)
	drain(t, v)
	for path := range s.Files() {
		if strings.HasSuffix(path, ".data") {
			s.Damage(path, func(p []byte) []byte { return make([]byte, len(p)) })
		}
	}
	write(t, v, fill(2, 2<<20), 512)
	expect(t, v, 512, fill(2, 2<<20))
}
