package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/varve-storage/varve/client"
)

// damageEveryCopy flips a byte of block wherever a file under dir holds it.
func damageEveryCopy(t *testing.T, dir string, block []byte) {
	t.Helper()
	damaged := slices.Clone(block)
	damaged[len(block)/2] ^= 0xff
	found := false
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		if err != nil || !bytes.Contains(content, block) {
			return err
		}
		found = true
		return os.WriteFile(path, bytes.ReplaceAll(content, block, damaged), 0o600)
	}))
	if !found {
		t.Fatal("no file in the store holds the block")
	}
}

// Promise 3. The damage is in the very last commit, where it is most easily
// mistaken for a torn write, and an older version of the block is in the store.
func TestDamageIsReportedAndHealedByOverwriting(t *testing.T) {
	for _, test := range []struct {
		name        string
		commitBytes int64 // a small commit goes to the log, a large one to a data file
		end         func(*server)
	}{
		{"small commit then kill", 4 * blockBytes, (*server).kill},
		{"large commit then kill", 8 * mib, (*server).kill},
		{"small commit then SIGTERM", 4 * blockBytes, (*server).stop},
		{"large commit then SIGTERM", 8 * mib, (*server).stop},
	} {
		t.Run(test.name, func(t *testing.T) {
			const sizeBytes = 10 * mib
			r := newRandom(t)
			s := serve(t, sizeBytes)
			c, model := s.dial(), randomBytes(r, sizeBytes)
			must(t, c.Write(model, 0, true))
			latest := model[mib:][:test.commitBytes]
			copy(latest, randomBytes(r, len(latest)))
			must(t, c.Write(latest, mib, false))
			must(t, c.Flush())
			test.end(s)

			start := mib + r.Int64N(test.commitBytes/blockBytes)*blockBytes
			end := start + blockBytes
			damageEveryCopy(t, s.store, model[start:end])
			for range 2 { // recovery must not paper over it for the next start
				s.start()
				expectOnlyDamage(t, s, model, start)
				test.end(s)
			}

			s.start()
			expectOnlyDamage(t, s, model, start)
			copy(model[start:end], randomBytes(r, blockBytes))
			must(t, s.dial().Write(model[start:end], start, true))
			if damaged := s.volume().Damaged; len(damaged) > 0 {
				t.Errorf("after overwriting, volume info still reports %+v", damaged)
			}
			expect(t, s.dial(), 0, model)
			s.crash()
			expect(t, s.dial(), 0, model)
		})
	}
}

// expectOnlyDamage checks that the block at start fails and is reported, and
// that all else matches model.
func expectOnlyDamage(t *testing.T, s *server, model []byte, start int64) {
	t.Helper()
	c, end := s.dial(), start+blockBytes
	for _, span := range [][2]int64{{start, end}, {start, start + 1}, {start - blockBytes, end + blockBytes}} {
		if err := c.Read(make([]byte, span[1]-span[0]), span[0]); !errors.Is(err, syscall.EIO) {
			t.Fatalf("reading bytes %d to %d gave %v, want EIO", span[0], span[1], err)
		}
	}
	expect(t, c, 0, model[:start])
	expect(t, c, end, model[end:])

	want := []client.Range{{OffsetBytes: start, LengthBytes: blockBytes}}
	if got := s.volume().Damaged; !slices.Equal(got, want) {
		t.Errorf("volume info --json reports %+v, want %+v", got, want)
	}
	if text := s.info(); !bytes.Contains(text, fmt.Appendf(nil, "%d bytes at offset %d", blockBytes, start)) {
		t.Errorf("volume info does not name offset %d:\n%s", start, text)
	}
}
