package datafile

import (
	"bytes"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// written is a file of three batches, and where each ends.
type written struct {
	id        ID
	content   []byte
	ends      []int64
	lastBytes []int64 // the offset of the last that is not padding
}

func writeFile(t *testing.T, role Role, seal bool) (f written) {
	t.Helper()
	dir, err := store.Seize(mem.New(1), "d", "test")
	must(t, err)
	w, err := Create(dir, ID{Number: 7, Role: role})
	must(t, err)
	for seq := range uint64(3) {
		must(t, w.Commit(Batch{
			Seq: seq + 1, Time: time.Unix(1, 0),
			Runs:     []Run{{Trimmed, 0, 1 << 38, nil}, {Written, 10 * seq, 1, nil}, {Note, 0, 3, []byte("key")}, {Piece, 9, 5, nil}},
			Payloads: [][]byte{bytes.Repeat([]byte{byte(seq + 1)}, BlockBytes), []byte("piece")},
		}))
		w.Confirm()
		f.ends = append(f.ends, w.End())
	}
	if seal {
		must(t, w.Seal())
	}
	r, err := dir.Open(w.ID.Name())
	must(t, err)
	f.id, f.content = w.ID, make([]byte, w.Size())
	must(t, w.ID.readAt(r, f.content, 0))
	must(t, errors.Join(r.Close(), w.Close()))
	for _, end := range f.ends {
		f.lastBytes = append(f.lastBytes, int64(len(bytes.TrimRight(f.content[:end], "\x00"))-1))
	}
	return f
}

func TestFooterAndScanAgree(t *testing.T) {
	f := writeFile(t, Data, true)
	r := bytes.NewReader(f.content)
	footer, err := f.id.ReadFooter(r, f.ends[2])
	must(t, err)
	scanned, err := f.id.Scan(r, f.ends[2])
	must(t, err)
	if len(footer) != 3 || !bytes.Equal(encodeFooter(footer), encodeFooter(scanned)) {
		t.Fatalf("footer %v, scan %v", footer, scanned)
	}
	for run, offset := range footer[1].Runs() {
		if run.Kind != Written {
			continue
		}
		record, other := f.content[offset:], f.id
		other.Salt++
		ok := func(_ []byte, ok bool) bool { return ok }
		if data, ok := f.id.Block(record, offset, 10, 2); !ok || data[0] != 2 {
			t.Error("the block was not read")
		}
		if ok(f.id.Block(record, offset, 11, 2)) || ok(f.id.Block(record, offset, 10, 1)) ||
			ok(f.id.Block(record, offset+RecordAlignment, 10, 2)) || ok(other.Block(record, offset, 10, 2)) {
			t.Error("a record passed for another block, version, offset or file")
		}
	}
}

func TestTornTailKeepsWholeBatches(t *testing.T) {
	f := writeFile(t, Log, false)
	sizes := []int64{f.lastBytes[0], f.lastBytes[0] + 1, f.lastBytes[2], f.lastBytes[2] + 1}
	for size := int64(0); size < int64(len(f.content)); size += 29 {
		sizes = append(sizes, size)
	}
	for _, size := range sizes {
		want, _ := slices.BinarySearch(f.lastBytes, size)
		if got, err := f.id.Recover(bytes.NewReader(f.content[:size]), 0, 0); err != nil || got.Lost != nil || len(got.Summaries) != want {
			t.Fatalf("cut at %d: %+v and %v, want %d batches", size, got, err, want)
		}
	}
}

func TestDamageIsNeverTakenForATornTail(t *testing.T) {
	for _, role := range []Role{Log, Data} {
		f := writeFile(t, role, false)
		for at := 0; at < len(f.content); at += 31 {
			f.content[at] ^= 1
			if got, err := f.id.Recover(bytes.NewReader(f.content), 0, 0); len(got.Summaries) != 3 && !errors.Is(got.Lost, ErrDamaged) {
				t.Fatalf("%s flipped at %d: %d batches and %v", role, at, len(got.Summaries), err)
			}
			f.content[at] ^= 1
		}
	}
}

func TestOneBadSectorNeverDropsACommit(t *testing.T) {
	f := writeFile(t, Log, false)
	for at := 0; at < len(f.content); at += pageBytes {
		content := slices.Clone(f.content)
		clear(content[at:][:pageBytes])
		if got, err := f.id.Recover(bytes.NewReader(content), 0, 0); len(got.Summaries) != 3 && got.Lost == nil {
			t.Fatalf("with the page at %d gone: %d batches and %v", at, len(got.Summaries), err)
		}
	}
}

func TestCopyKeepsRunsAndDamage(t *testing.T) {
	f := writeFile(t, Data, true)
	f.content[bytes.Index(f.content, bytes.Repeat([]byte{2}, 64))] ^= 1
	batches, err := f.id.ReadFooter(bytes.NewReader(f.content), f.ends[2])
	must(t, err)
	dir, err := store.Seize(mem.New(1), "d", "test")
	must(t, err)
	w, err := Create(dir, ID{Number: 8, Role: Data})
	must(t, err)
	var reported []uint64
	for _, s := range batches {
		var keep []Placed
		for run, offset := range s.Runs() {
			keep = append(keep, Placed{run, offset})
		}
		_, err := w.Copy(f.id.Source(bytes.NewReader(f.content)), s, keep[1:], func(run Run, damaged bool) error {
			if damaged {
				reported = append(reported, run.Address)
			}
			return nil
		})
		must(t, err)
	}
	must(t, w.Seal())
	r, err := dir.Open(w.ID.Name())
	must(t, err)
	scanned, err := w.ID.Scan(r, w.End())
	must(t, err)
	var got []string
	for _, s := range scanned {
		for run, offset := range s.Runs() {
			got = append(got, string(run.Note))
			must(t, w.ID.Source(r).eachRecord(Placed{run, offset}, s.Seq, func(_ uint64, _ int, payload []byte) error {
				got[len(got)-1] = string(payload[:min(len(payload), 2)])
				return nil
			}))
		}
	}
	want := []string{"\x01\x01", "key", "pi", "", "key", "pi", "\x03\x03", "key", "pi"}
	if !slices.Equal(got, want) || !slices.Equal(reported, []uint64{10}) {
		t.Fatalf("copied %q, and reported %v", got, reported)
	}
}

func TestNewerVersionIsRefusedByName(t *testing.T) {
	f := writeFile(t, Data, false)
	le.PutUint32(f.content[8:], formatVersion+1)
	le.PutUint32(f.content[60:], crc32.Checksum(f.content[:60], castagnoli))
	_, err := f.id.Recover(bytes.NewReader(f.content), 0, 0)
	if !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), "format version 2") {
		t.Fatal(err)
	}
}

func TestRecordLayout(t *testing.T) {
	p := make([]byte, recordHeaderBytes)
	ID{Salt: 5}.putRecord(p, 64, record{kind: kindBlock, address: 0x11, seq: 0x22}, []byte("123456789"))
	// e3069283 is the published check value of CRC-32C.
	const want = "839206e3" + "09000000" + "01000000" + "1100000000000000" + "2200000000000000"
	if got := hex.EncodeToString(p[4:]); got != want || le.Uint32(p) != crc32.Update(5^2, castagnoli, p[4:]) {
		t.Fatalf("got %x", p)
	}
}
