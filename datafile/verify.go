package datafile

import (
	"bytes"
	"cmp"
	"errors"
	"io"
)

// VerifyRange checks everything in a file that starts at an offset in [from, to). batches are
// the file's last batches, and sealedBytes is its length if it has a footer, or else 0. It calls
// visit for each block and piece, and stops at its error. A flaw is damage that costs no data:
// it is in the header, a mark, padding, or a summary or footer of which there is a second copy.
//
// Adjacent ranges miss nothing between them. If they meet at an offset that NextRecord
// returned, no record is read twice.
func (id ID) VerifyRange(r io.ReaderAt, batches []Summary, sealedBytes, from, to int64, visit func(s Summary, run Run, damaged bool) error) (flaw, err error) {
	v := verifier{Source: id.Source(r), from: from, to: to}
	if to-from <= maxRangeWindowBytes {
		window := rangeWindows.Get().(*[maxRangeWindowBytes]byte)
		defer rangeWindows.Put(window)
		v.window = window[: 0 : to-from]
	}
	if from == 0 {
		if found, err := id.Identify(r); errors.Is(err, ErrDamaged) || (err == nil && found.Salt != id.Salt) {
			v.flaw = id.damaged(0, "bad file header")
		} else if err != nil {
			return nil, err
		}
	}
	at := int64(fileHeaderBytes)
	for i, s := range batches {
		if i > 0 || s.offset == id.Role.firstOffset() { // else the batches before it do not count
			v.gap(at, s.offset, i > 0)
		}
		at = v.record(s.offset, kindSummary, s.encoded)
		v.gap(at, s.offset+s.recordBytes(), false)
		for run, offset := range s.Runs() {
			part, inRange := Placed{run, offset}.within(from, to)
			if !inRange {
				continue
			}
			v.err = cmp.Or(v.err, v.eachRecord(part, s.Seq, func(address uint64, _ int, payload []byte) error {
				return visit(s, run.recordAt(address), payload == nil)
			}))
			if run.Kind == Piece { // its padding goes with it, wherever the range ends
				v.zeros(offset+recordHeaderBytes+int64(run.Count), offset+run.RecordBytes(), false)
			}
			if v.err != nil {
				return nil, v.err
			}
		}
		at = s.offset + s.length()
	}
	if sealedBytes > 0 {
		v.gap(at, footerOffset(at), true)
		if v.covers(footerOffset(at)) && v.record(footerOffset(at), kindFooter, encodeFooter(batches)) != sealedBytes {
			v.noteFlaw(sealedBytes, "the file has the wrong length")
		}
	}
	return v.flaw, v.err
}

// verifier keeps the first flaw and the first error.
type verifier struct {
	*Source
	from, to  int64
	flaw, err error
}

func (v *verifier) covers(offset int64) bool { return v.from <= offset && offset < v.to }

func (v *verifier) noteFlaw(offset int64, what string) {
	v.flaw = cmp.Or(v.flaw, v.id.damaged(offset, what))
}

func (v *verifier) read(offset, n int64) []byte {
	p, err := v.bytes(offset, int(n))
	if badSector(err) {
		v.flaw = cmp.Or(v.flaw, err)
	} else {
		v.err = cmp.Or(v.err, err)
	}
	return p
}

// record checks a record whose payload is known, and returns where it ends.
func (v *verifier) record(offset int64, kind recordKind, payload []byte) int64 {
	n := int64(recordHeaderBytes + len(payload))
	if !v.covers(offset) {
		return offset + n
	}
	if p := v.read(offset, n); int64(len(p)) < n {
		v.noteFlaw(offset, "the file is cut short")
	} else if rec, ok := v.id.parseRecord(p, offset); !ok || rec.kind != kind || !bytes.Equal(p[recordHeaderBytes:], payload) {
		v.noteFlaw(offset, "bad summary or footer")
	}
	return offset + n
}

// gap checks the space between two records, if it starts in the range.
func (v *verifier) gap(offset, end int64, marked bool) {
	if v.covers(offset) {
		v.zeros(offset, end, marked)
	}
}

// zeros checks that the bytes up to end are zeros, but for a mark in the last page.
func (v *verifier) zeros(offset, end int64, marked bool) {
	if offset >= end {
		return
	}
	p := v.read(offset, end-offset)
	if mark := int64(len(p)) - pageBytes; marked && mark >= 0 {
		if rec, ok := v.id.parseRecord(p[mark:], offset+mark); ok && rec.kind == kindMark {
			p = append(bytes.Clone(p[:mark]), p[mark+recordHeaderBytes:]...)
		}
	}
	if len(bytes.TrimLeft(p, "\x00")) > 0 {
		v.noteFlaw(offset, "bad mark or padding")
	}
}
