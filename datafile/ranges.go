package datafile

import "sync"

// maxRangeWindowBytes is the longest range that VerifyRange fetches with one read.
const maxRangeWindowBytes = 4 << 20

// rangeWindows saves each range a new buffer, which costs more than verifying it does.
var rangeWindows = sync.Pool{New: func() any { return new([maxRangeWindowBytes]byte) }}

// NextRecord returns where the first summary, block or piece starts that does not start
// before offset, if there is one. The batches are in the order that they are stored in.
func NextRecord(batches []Summary, offset int64) (start int64, found bool) {
	for i, s := range batches {
		if s.offset >= offset {
			return s.offset, true
		}
		if i+1 < len(batches) && batches[i+1].offset <= offset {
			continue
		}
		for run, at := range s.Runs() {
			if part, found := (Placed{run, at}).within(offset, maxFileBytes); found {
				return part.Offset, true
			}
		}
	}
	return 0, false
}

// within returns the run's records that start from one offset on and before another,
// if there are any.
func (p Placed) within(from, to int64) (part Placed, found bool) {
	if p.Kind != Written {
		return p, p.Kind == Piece && from <= p.Offset && p.Offset < to
	}
	before := func(offset int64) uint64 {
		length := min(max(offset-p.Offset, 0), p.RecordBytes())
		return uint64(roundUp(length, BlockRecordBytes) / BlockRecordBytes)
	}
	first, end := before(from), before(to)
	return p.Part(p.Address+first, end-first), first < end
}
