package datafile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
)

// windowBytes is how far a Source reads ahead.
const windowBytes = 512 << 10

// ErrSource means that a store failed to read the file that is being copied from.
var ErrSource = errors.New("the store failed a read")

// Placed is a run, or a part of a Written one, and the offset of its first record.
type Placed struct {
	Run
	Offset int64
}

// Part returns count blocks of a Written run, from block on.
func (p Placed) Part(block, count uint64) Placed {
	return Placed{Run{Kind: Written, Address: block, Count: count}, p.Offset + int64(block-p.Address)*BlockRecordBytes}
}

// Source reads a file's records. It reads ahead, so it is fastest when they are asked for in
// the order that they are stored in.
type Source struct {
	// Pause, unless nil, is called before a record that the disk refuses is tried for the
	// last time. Its error ends the reading.
	Pause func() error

	id     ID
	file   io.ReaderAt
	window []byte
	start  int64 // of window in the file
	// Up to noReadAheadEnd nothing is read ahead, because a bad spot lies somewhere before it.
	noReadAheadEnd int64
	onBadSector    bool // the last record that was asked for lies on a bad sector
}

// Source returns a reader of the file's records.
func (id ID) Source(file io.ReaderAt) *Source { return &Source{id: id, file: file} }

// bytes returns n bytes, or fewer if the file ends. They are valid until the next call. An
// error is ErrDamaged if they lie on a bad sector, and otherwise ErrSource.
func (s *Source) bytes(offset int64, n int) ([]byte, error) {
	var err error
	if offset < s.start || offset+int64(n) > s.start+int64(len(s.window)) {
		err = s.fill(offset, n)
	}
	if s.onBadSector = badSector(err); s.onBadSector {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSource, err)
	}
	p := s.window[offset-s.start:]
	return p[:min(n, len(p))], nil
}

// fill moves the window to an offset, and reads at least n bytes unless the file ends.
func (s *Source) fill(offset int64, n int) error {
	if cap(s.window) < n {
		s.window = make([]byte, max(n, windowBytes))
	}
	if s.start = offset; offset >= s.noReadAheadEnd {
		got, err := s.file.ReadAt(s.window[:cap(s.window)], offset)
		if s.window = s.window[:got]; got >= n || errors.Is(err, io.EOF) {
			return nil
		}
		s.noReadAheadEnd = offset + int64(cap(s.window))
	}
	s.window = s.window[:0]
	got, err := s.id.ReadAt(s.file, s.window[:n], offset)
	if badSector(err) && s.Pause != nil && !s.onBadSector {
		if err = s.Pause(); err == nil {
			got, err = s.id.ReadAt(s.file, s.window[:n], offset)
		}
	}
	if badSector(err) { // the bad spot has been found, so read-ahead may resume a page after it
		s.noReadAheadEnd = offset + int64(n) + pageBytes
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	s.window = s.window[:got]
	return nil
}

// eachRecord calls visit with the payload of each record of a run of batch seq, which
// is valid during the call. The payload of a damaged record is nil, as is that of one
// on a bad sector. It stops at the first error.
func (s *Source) eachRecord(run Placed, seq uint64, visit func(address uint64, length int, payload []byte) error) error {
	offset := run.Offset
	for address, length := range run.records {
		p, err := s.bytes(offset, recordHeaderBytes+length)
		if err != nil && !s.onBadSector {
			return err
		}
		payload, _ := s.id.payload(p, offset, record{kind: run.recordKind(), length: uint32(length), address: address, seq: seq})
		if err := visit(address, length, payload); err != nil {
			return err
		}
		offset += roundUp(int64(recordHeaderBytes+length), RecordAlignment)
	}
	return nil
}

// Copy appends what is to be kept of a stored batch, with no padding, sync or
// mark. Only Copy, Seal or Close may follow. It calls copied for each record, and
// stops at its error. A damaged record is replaced by one that reads as damaged too.
func (w *Writer) Copy(from *Source, s Summary, keep []Placed, copied func(run Run, damaged bool) error) (Summary, error) {
	w.borrowBuffer(maxFileBytes, false)
	b := Batch{Seq: s.Seq, Time: s.Time(), Runs: make([]Run, len(keep))}
	for i, run := range keep {
		b.Runs[i] = run.Run
	}
	summary := b.summary(w.position())
	w.putSummary(summary, summary.length())
	for _, run := range keep {
		err := from.eachRecord(run, s.Seq, func(address uint64, length int, payload []byte) error {
			kind := run.recordKind()
			if payload == nil {
				kind, payload = kindLost, make([]byte, length)
			}
			w.put(record{kind: kind, address: address, seq: s.Seq}, payload)
			return cmp.Or(w.failure(), copied(run.recordAt(address), kind == kindLost))
		})
		if err != nil {
			w.err = cmp.Or(w.err, err)
			return Summary{}, err
		}
	}
	w.end, w.summaries = w.position(), append(w.summaries, summary)
	return summary, w.failure()
}
