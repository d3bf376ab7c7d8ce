package e2e

import (
	"bytes"
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"testing"

	"github.com/varve-storage/varve/internal/nbdtest"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of random tests; 0 picks one")

func newRandom(t *testing.T) *rand.Rand {
	t.Helper()
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("-seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func randomBytes(r *rand.Rand, n int) []byte {
	p := make([]byte, 0, n+7)
	for len(p) < n {
		p = binary.LittleEndian.AppendUint64(p, r.Uint64())
	}
	return p[:n]
}

// read reads a range of any length.
func read(t *testing.T, c *nbdtest.Client, off, length int64) []byte {
	t.Helper()
	p := make([]byte, length)
	for done := int64(0); done < length; done += mib {
		if err := c.Read(p[done:min(done+mib, length)], off+done); err != nil {
			t.Fatalf("reading at offset %d: %v", off+done, err)
		}
	}
	return p
}

// expect fails unless the volume holds want at off.
func expect(t *testing.T, c *nbdtest.Client, off int64, want []byte) {
	t.Helper()
	got := read(t, c, off, int64(len(want)))
	if !bytes.Equal(got, want) {
		i := firstDifference(got, want)
		t.Fatalf("the byte at offset %d is %#02x, want %#02x", off+int64(i), got[i], want[i])
	}
}

// firstDifference is for slices of one length that differ.
func firstDifference(a, b []byte) (i int) {
	for a[i] == b[i] {
		i++
	}
	return i
}
