package datafile

import (
	"fmt"
	"iter"
	"time"
)

const (
	// MaxPieceBytes bounds the Count of a Piece.
	MaxPieceBytes = 1 << 20

	summaryPrefixBytes = 16
	runBytes           = 16
	runCountBits       = 56
	footerEntryBytes   = 24
)

// RunKind says what a run is.
type RunKind uint8

// The kinds of run.
const (
	// Written blocks have a record each.
	Written RunKind = iota + 1
	// Trimmed blocks read as zeros and have no records.
	Trimmed
	// A Piece is one record of Count bytes.
	Piece
	// A Note is Count bytes in the summary itself, so that start-up finds them in
	// the footer.
	Note
)

// Run is a range of consecutive blocks, a piece or a note.
type Run struct {
	Kind RunKind
	// Address is the first block, and Count the number of blocks. In a piece or a note,
	// Address means whatever the caller likes, and Count is a number of bytes.
	Address, Count uint64
	// Note is the content of a run of kind Note. In a run that came from a Summary it
	// shares the summary's memory.
	Note []byte
}

// RecordBytes returns the length of the run's records.
func (r Run) RecordBytes() int64 {
	switch r.Kind {
	case Written:
		return int64(r.Count) * BlockRecordBytes
	case Piece:
		return roundUp(recordHeaderBytes+int64(r.Count), RecordAlignment)
	default:
		return 0
	}
}

// StoredBytes returns what the run adds to a sealed file.
func (r Run) StoredBytes() int64 {
	return r.RecordBytes() + 2*(runBytes+roundUp(int64(len(r.Note)), runBytes))
}

// records yields the address and payload length of each of the run's records.
func (r Run) records(yield func(address uint64, length int) bool) {
	switch r.Kind {
	case Piece:
		yield(r.Address, int(r.Count))
	case Written:
		for i := range r.Count {
			if !yield(r.Address+i, BlockBytes) {
				return
			}
		}
	}
}

// recordAt returns the part of the run that is in the record with that address.
func (r Run) recordAt(address uint64) Run {
	if r.Kind == Written {
		r.Address, r.Count = address, 1
	}
	return r
}

func (r Run) recordKind() recordKind {
	if r.Kind == Piece {
		return kindPiece
	}
	return kindBlock
}

// Batch is one atomic commit, ready to be written.
type Batch struct {
	Seq  uint64
	Time time.Time
	// Follows is set only in a log. It is the Seq of the last batch that was durable in a data file.
	Follows uint64
	// Runs apply in order.
	Runs []Run
	// Payloads holds each written block and each piece, in the same order.
	Payloads [][]byte
}

// Summary describes a stored batch.
type Summary struct {
	Seq    uint64
	offset int64
	// encoded is the payload of the batch's summary record.
	encoded []byte
}

func (b *Batch) summary(offset int64) Summary {
	p := make([]byte, 0, summaryPrefixBytes+runBytes*len(b.Runs))
	p = le.AppendUint64(le.AppendUint64(p, uint64(b.Time.UnixNano())), b.Follows)
	for _, run := range b.Runs {
		p = le.AppendUint64(le.AppendUint64(p, run.Address), uint64(run.Kind)<<runCountBits|run.Count)
		if run.Kind == Note {
			p = append(append(p, run.Note...), make([]byte, -len(run.Note)&(runBytes-1))...)
		}
	}
	return Summary{Seq: b.Seq, offset: offset, encoded: p}
}

// Time returns the batch's Time.
func (s Summary) Time() time.Time { return time.Unix(0, int64(le.Uint64(s.encoded))) }

// Follows returns the batch's Follows.
func (s Summary) Follows() uint64 { return le.Uint64(s.encoded[8:]) }

func (s Summary) recordBytes() int64 {
	return roundUp(recordHeaderBytes+int64(len(s.encoded)), RecordAlignment)
}

// length returns the batch's length without padding.
func (s Summary) length() int64 {
	n := s.recordBytes()
	for run := range s.Runs() {
		n += run.RecordBytes()
	}
	return n
}

// StoredBytes returns what the batch adds to a sealed file, padding aside.
func (s Summary) StoredBytes() int64 { return s.length() + footerEntryBytes + int64(len(s.encoded)) }

// Cursor steps through a batch's runs.
type Cursor struct {
	rest   []byte
	offset int64
}

// Cursor returns a cursor that is before the first run.
func (s Summary) Cursor() Cursor {
	return Cursor{s.encoded[summaryPrefixBytes:], s.offset + s.recordBytes()}
}

// Next returns the next run, if there is one, and the file offset of its first record.
func (c *Cursor) Next() (run Run, offset int64, ok bool) {
	if len(c.rest) == 0 {
		return Run{}, 0, false
	}
	word := le.Uint64(c.rest[8:])
	run = Run{Kind: RunKind(word >> runCountBits), Address: le.Uint64(c.rest), Count: word & (1<<runCountBits - 1)}
	if c.rest = c.rest[runBytes:]; run.Kind == Note {
		n := int64(min(run.Count, uint64(len(c.rest))))
		run.Note, c.rest = c.rest[:n:n], c.rest[roundUp(n, runBytes):]
	}
	offset, c.offset = c.offset, c.offset+run.RecordBytes()
	return run, offset, true
}

// Runs yields each run, and the file offset of its first record.
func (s Summary) Runs() iter.Seq2[Run, int64] {
	return func(yield func(Run, int64) bool) {
		for c := s.Cursor(); ; {
			if run, offset, ok := c.Next(); !ok || !yield(run, offset) {
				return
			}
		}
	}
}

// checkSummary makes sure that the methods of s are safe to use.
func (id ID) checkSummary(s Summary) error {
	if len(s.encoded) < summaryPrefixBytes || len(s.encoded)%runBytes != 0 || s.offset < 0 || s.offset > maxFileBytes {
		return id.damaged(s.offset, "malformed summary")
	}
	for run, offset := range s.Runs() {
		switch {
		case run.Kind < Written || run.Kind > Note:
			return fmt.Errorf("file %s has a run of kind %d: %w", id.Name(), run.Kind, ErrUnsupported)
		case run.Kind == Note && run.Count != uint64(len(run.Note)), run.Kind == Piece && run.Count > MaxPieceBytes:
			return id.damaged(s.offset, "malformed summary")
		case run.Kind == Written && run.Count > maxFileBytes, offset+run.RecordBytes() > maxFileBytes:
			return id.damaged(s.offset, "a run lies outside the file")
		}
	}
	return nil
}

func encodeFooter(summaries []Summary) []byte {
	length := 0
	for _, s := range summaries {
		length += footerEntryBytes + len(s.encoded)
	}
	p := make([]byte, 0, length)
	for _, s := range summaries {
		p = le.AppendUint64(p, uint64(s.offset))
		p = le.AppendUint64(p, s.Seq)
		p = le.AppendUint64(p, uint64(len(s.encoded)))
		p = append(p, s.encoded...)
	}
	return p
}

func (id ID) decodeFooter(p []byte) ([]Summary, error) {
	var summaries []Summary
	for len(p) > 0 {
		if len(p) < footerEntryBytes || le.Uint64(p[16:]) > uint64(len(p)-footerEntryBytes) {
			return nil, id.damaged(0, "malformed footer")
		}
		end := footerEntryBytes + le.Uint64(p[16:])
		s := Summary{offset: int64(le.Uint64(p)), Seq: le.Uint64(p[8:]), encoded: p[footerEntryBytes:end]}
		if err := id.checkSummary(s); err != nil {
			return nil, err
		}
		summaries, p = append(summaries, s), p[end:]
	}
	return summaries, nil
}
