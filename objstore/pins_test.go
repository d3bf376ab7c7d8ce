package objstore

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestReadersOfARemovedVersionKeepOnlyWhatTheyHaveYetToRead(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s, c, b := fresh(t)
		data := noise(seed, 200_000)
		if seed%2 == 0 {
			put(t, b, "k", data)
		} else {
			id, completion := startUpload(t, b, "k", data[:70_001], data[70_001:150_000], data[150_000:])
			_, err := b.CompleteUpload(background, "k", id, completion)
			must(t, err)
		}
		type reader struct {
			Content
			section  io.Reader
			from, to int
		}
		var readers []*reader
		for range 4 {
			_, content, err := b.Open(background, "k", Latest)
			must(t, err)
			from, length := rng.IntN(140_000), 1+rng.IntN(60_000)
			readers = append(readers, &reader{content, content.Section(int64(from), int64(length)), from, from + length})
		}
		if _, err := readers[0].Section(0, 1).Read(make([]byte, 1)); err == nil {
			t.Error("a second section was read")
		}
		for remove(t, b, "k"); len(readers) > 0; {
			must(t, c.Compact(background, "b", nil))
			unread := make([]byte, len(data))
			for _, r := range readers {
				copy(unread[r.from:r.to], bytes.Repeat([]byte{1}, len(data)))
			}
			// A reader also keeps the rest of its first and last pieces.
			var kept int
			b.live.mu.Lock()
			b.live.pieces.Scan(func(_ uint64, e extent) bool { kept += int(e.length); return true })
			b.live.mu.Unlock()
			var stored int64
			for _, f := range b.set.Files() {
				stored += f.Bytes - f.FrameBytes
			}
			if needed := bytes.Count(unread, []byte{1}); kept > needed+2*tinyPieceBytes*len(readers) || stored > int64(kept)*3/2+1000 {
				t.Fatalf("%d bytes are kept in files of %d, and %d are needed", kept, stored, needed)
			}

			i := rng.IntN(len(readers))
			r := readers[i]
			got := make([]byte, min(rng.IntN(20_000), r.to-r.from))
			if _, err := io.ReadFull(r.section, got); err != nil || !bytes.Equal(got, data[r.from:][:len(got)]) {
				t.Fatalf("the bytes from %d on have changed, or gave %v", r.from, err)
			}
			if r.from += len(got); r.from == r.to || rng.IntN(8) == 0 {
				must(t, r.Close())
				readers = slices.Delete(readers, i, i+1)
			}
		}
		if must(t, c.Compact(background, "b", nil)); dataBytes(s) > 0 || len(b.live.pins) > 0 {
			t.Fatalf("%v and %d pins are left", s.Files(), len(b.live.pins))
		}
		audit(t, b)
	})
}
