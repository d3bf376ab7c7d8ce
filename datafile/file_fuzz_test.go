package datafile

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// edited applies edits of four bytes each: which header, how far after it, and the bits
// to flip. If forge is set it then mends every checksum, so that the parsers behind them
// are reached.
func (f written) edited(edits []byte, forge bool) []byte {
	starts := []int{0}
	for at := int(f.id.Role.firstOffset()); at+recordHeaderBytes <= len(f.content); at += RecordAlignment {
		if _, ok := f.id.parseRecord(f.content[at:], int64(at)); ok {
			starts = append(starts, at)
		}
	}
	p := slices.Clone(f.content)
	for ; len(edits) >= 4; edits = edits[4:] {
		p[(starts[int(edits[0])%len(starts)]+int(le.Uint16(edits[1:])))%len(p)] ^= edits[3]
	}
	if !forge {
		return p
	}
	le.PutUint32(p[60:], crc32.Checksum(p[:60], castagnoli))
	for _, at := range slices.Backward(starts[1:]) { // a payload may have grown over later records
		header, rest := p[at:], p[at+recordHeaderBytes:]
		le.PutUint32(header[4:], crc32.Checksum(rest[:min(len(rest), int(le.Uint32(header[8:])))], castagnoli))
		le.PutUint32(header, f.id.headerCRC(header, int64(at)))
	}
	return p
}

// FuzzFile reads an edited data file or log in each way that the package offers.
func FuzzFile(f *testing.F) {
	for _, forge := range []bool{false, true} {
		f.Add(true, forge, uint16(0), []byte{})
		f.Add(false, forge, uint16(5000), []byte{})
		for header := range byte(14) {
			for _, within := range []byte{8, 12, 16, 24, 32, 56, 72, 79, 88} {
				f.Add(header%2 == 1 || header == 12, forge, uint16(0), []byte{header, within, 0, 1})
			}
		}
	}
	f.Fuzz(func(t *testing.T, sealed, forge bool, cut uint16, edits []byte) {
		file := writeFile(t, map[bool]Role{false: Log, true: Data}[sealed], sealed)
		id, end := file.id, file.ends[2]
		original, err := id.Scan(bytes.NewReader(file.content), end)
		must(t, err)
		content := file.edited(edits, forge)
		content = content[:max(0, len(content)-int(cut))]
		r := bytes.NewReader(content)

		// accept takes what one way of reading gave, which must be all if whole is set.
		accept := func(how string, batches []Summary, err error, whole bool) {
			if err != nil {
				if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrUnsupported) {
					t.Fatalf("%s: %v", how, err)
				}
				return
			}
			if _, err := id.VerifyRange(r, batches, 0, 0, 2*maxFileBytes, func(Summary, Run, bool) error { return nil }); err != nil && !errors.Is(err, ErrUnsupported) {
				t.Fatalf("verifying what %s gave: %v", how, err)
			}
			if forge {
				expectCopyable(t, id.Source(r), batches)
				return
			}
			want := encodeFooter(original)
			if got := encodeFooter(batches); !bytes.HasPrefix(want, got) || (whole && len(got) < len(want)) {
				t.Fatalf("%s gave %d batches that are not those written, and no error", how, len(batches))
			}
			expectTruePayloads(t, id.Source(r), batches, file.content)
		}
		recovered, err := id.Recover(r, 0, 0)
		accept("recovery", recovered.Summaries, errors.Join(err, recovered.Lost), false)
		recovered, err = id.Recover(r, end, 3)
		accept("recovery of a synced file", recovered.Summaries, errors.Join(err, recovered.Lost), true)
		batches, err := id.Scan(r, end)
		accept("the scan", batches, err, true)
		batches, err = id.ReadFooter(r, end)
		accept("the footer", batches, err, true)

		if sealed && !forge {
			var damaged bool
			flaw, err := id.VerifyRange(r, original, int64(len(file.content)), 0, 2*maxFileBytes, func(_ Summary, _ Run, d bool) error {
				damaged = damaged || d
				return nil
			})
			if changed := !bytes.Equal(content, file.content); changed != (damaged || flaw != nil || err != nil) {
				t.Fatalf("changed is %t, but VerifyRange found damage %t, the flaw %v and the error %v", changed, damaged, flaw, err)
			}
		}
	})
}

func expectTruePayloads(t *testing.T, from *Source, batches []Summary, original []byte) {
	for _, s := range batches {
		for run, offset := range s.Runs() {
			must(t, from.eachRecord(Placed{run, offset}, s.Seq, func(_ uint64, length int, payload []byte) error {
				if payload != nil && !bytes.Equal(payload, original[offset+recordHeaderBytes:][:length]) {
					t.Fatalf("the record at %d gave wrong data", offset)
				}
				return nil
			}))
		}
	}
}

// expectCopyable checks that compaction can rewrite whatever start-up accepts.
func expectCopyable(t *testing.T, from *Source, batches []Summary) {
	dir, err := store.Seize(mem.New(1), "d", "test")
	must(t, err)
	w, err := Create(dir, ID{Number: 8, Role: Data})
	must(t, err)
	for _, s := range batches {
		var keep []Placed
		for run, offset := range s.Runs() {
			if run.RecordBytes() < 1<<20 { // a forged count can stand for a gigabyte
				keep = append(keep, Placed{run, offset})
			}
		}
		_, err := w.Copy(from, s, keep, func(Run, bool) error { return nil })
		must(t, err)
	}
	must(t, errors.Join(w.Seal(), w.Close()))
	r, err := dir.Open(w.ID.Name())
	must(t, err)
	if copied, err := w.ID.Scan(r, w.End()); err != nil || len(copied) != len(batches) {
		t.Fatalf("the copy of %d batches has %d, and the error %v", len(batches), len(copied), err)
	}
}
