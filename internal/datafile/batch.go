package datafile

import (
	"fmt"
	"iter"
	"time"
)

const (
	summaryPrefixBytes = 8
	runBytes           = 16
	runCountBits       = 56
	footerEntryBytes   = 24
)

// RunKind says what happened to a run of blocks.
type RunKind uint8

// The kinds of run.
const (
	// Written blocks have a block record each.
	Written RunKind = iota + 1
	// Trimmed blocks read as zeros and have no records.
	Trimmed
)

// Run is a range of consecutive blocks.
type Run struct {
	Kind         RunKind
	Block, Count uint64
}

// Batch is one atomic commit, ready to be written.
type Batch struct {
	Seq  uint64
	Time time.Time
	// Runs apply in order.
	Runs []Run
	// Blocks holds the data of the Written runs, in the same order.
	Blocks [][]byte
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
	p = le.AppendUint64(p, uint64(b.Time.UnixNano()))
	for _, run := range b.Runs {
		p = le.AppendUint64(p, run.Block)
		p = le.AppendUint64(p, uint64(run.Kind)<<runCountBits|run.Count)
	}
	return Summary{Seq: b.Seq, offset: offset, encoded: p}
}

// Runs yields each run with the file offset of its first block record.
func (s Summary) Runs() iter.Seq2[Run, int64] {
	return func(yield func(Run, int64) bool) {
		offset := s.offset + roundUp(recordHeaderBytes+int64(len(s.encoded)), RecordAlignment)
		for p := s.encoded[summaryPrefixBytes:]; len(p) > 0; p = p[runBytes:] {
			word := le.Uint64(p[8:])
			run := Run{Kind: RunKind(word >> runCountBits), Block: le.Uint64(p), Count: word & (1<<runCountBits - 1)}
			if !yield(run, offset) {
				return
			}
			if run.Kind == Written {
				offset += int64(run.Count) * BlockRecordBytes
			}
		}
	}
}

// checkSummary makes sure that s.Runs is safe to use.
func (id ID) checkSummary(s Summary) error {
	if len(s.encoded)%runBytes != summaryPrefixBytes || s.offset < 0 || s.offset > MaxFileBytes {
		return id.damaged(s.offset, "malformed summary")
	}
	for run, offset := range s.Runs() {
		if run.Kind != Written && run.Kind != Trimmed {
			return fmt.Errorf("file %s has a run of kind %d: %w", id.Name(), run.Kind, ErrUnsupported)
		}
		if run.Kind == Written && (offset > MaxFileBytes || run.Count > uint64(MaxFileBytes-offset)/BlockRecordBytes) {
			return id.damaged(s.offset, "a run lies outside the file")
		}
	}
	return nil
}

func encodeFooter(summaries []Summary) []byte {
	var p []byte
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
