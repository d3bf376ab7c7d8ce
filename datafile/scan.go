package datafile

import (
	"errors"
	"fmt"
	"io"
	"math"
)

// ReadFooter returns the summaries of a sealed file whose last batch ends at end.
func (id ID) ReadFooter(r io.ReaderAt, end int64) ([]Summary, error) {
	rec, payload, err := id.readRecord(r, footerOffset(end))
	if err != nil {
		return nil, err
	}
	if rec.kind != kindFooter {
		return nil, id.damaged(footerOffset(end), "no footer")
	}
	return id.decodeFooter(payload)
}

// Scan returns the summaries of a file's batches up to end, without its footer.
func (id ID) Scan(r io.ReaderAt, end int64) ([]Summary, error) {
	w, err := id.walk(r, end)
	if err == nil && w.Lost == nil && w.End != end {
		w.Lost = id.unreadable(w.stop)
	}
	return w.Summaries, errors.Join(err, w.Lost)
}

func (id ID) unreadable(offset int64) error {
	return id.damaged(offset, "a committed batch is unreadable")
}

// Recovered is what a file that was being written at a crash holds.
type Recovered struct {
	Summaries []Summary
	End       int64 // of the last batch
	// Torn counts the batches at the end that were begun and are not whole.
	Torn int
	// Lost, unless nil, says that a durable batch has a damaged summary, so what it
	// changed is unknown. LostSeq is the highest sequence number that such a batch can have.
	Lost    error
	LostSeq uint64
	// BadTail, unless nil, says that the disk cannot read the place where the batches end,
	// and that nothing shows another to have started there.
	BadTail error
}

// Recover reads a file that was being written at a crash. The caller knows that
// it was durable up to the offset synced, and up to the batch syncedSeq. A torn
// tail is dropped. A batch that was durable is kept though records in it are
// damaged, since reading them reports it.
func (id ID) Recover(r io.ReaderAt, synced int64, syncedSeq uint64) (Recovered, error) {
	w, err := id.walk(r, maxFileBytes)
	if err == nil && max(w.End, w.marked) < synced {
		err = id.unreadable(w.stop)
	}
	if err != nil {
		return Recovered{}, err
	}
	if w.BadTail != nil && w.stop == w.End { // the last batch's mark may lie there
		w.marked = w.stop
	}
	source := id.Source(r)
	w.End = 0
	for i, s := range w.Summaries {
		if w.ends[i] > max(synced, w.marked) && s.Seq > syncedSeq {
			if err := source.check(s); errors.Is(err, ErrDamaged) {
				w.Summaries, w.Torn = w.Summaries[:i], len(w.Summaries)-i
				break
			} else if err != nil {
				return Recovered{}, err
			}
		}
		w.End = w.ends[i]
	}
	return w.Recovered, nil
}

// check returns ErrDamaged if a batch may be torn. A record on a bad sector does not
// show that, so the batch stays and reading the record reports it.
func (s *Source) check(summary Summary) error {
	for run, offset := range summary.Runs() {
		err := s.eachRecord(Placed{run, offset}, summary.Seq, func(_ uint64, _ int, payload []byte) error {
			if payload == nil && !s.onBadSector {
				return ErrDamaged
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// LastCommit describes the last batch of a file that a mark shows to have been durable.
type LastCommit struct {
	ID // as the file's header has it
	// End is where that batch ends, or 0 if there is none. Seq and Time are the highest of
	// any marked batch. Time is in Unix nanoseconds.
	End, Time int64
	Seq       uint64
}

// LastCommit finds a file's last marked batch. Only the Number and Role of id need be set.
func (id ID) LastCommit(r io.ReaderAt) (last LastCommit, err error) {
	if last.ID, err = id.Identify(r); err != nil {
		return LastCommit{}, err
	}
	w, err := last.walk(r, maxFileBytes)
	last.End, last.Seq = w.marked, w.markedSeq
	for i, s := range w.Summaries {
		if w.ends[i] <= w.marked {
			last.Seq, last.Time = max(last.Seq, s.Seq), max(last.Time, s.Time().UnixNano())
		}
	}
	return last, err
}

// walkResult is what walk found by following a file's summaries from one to the next.
type walkResult struct {
	Recovered
	ends   []int64 // where each batch ends
	marked int64   // offset of the last mark
	stop   int64   // where the chain ends

	markedSeq uint64 // the highest in a mark
}

func (id ID) walk(r io.ReaderAt, limit int64) (w walkResult, err error) {
	// The caller has the salt, so a damaged header loses nothing.
	if found, err := id.Identify(r); err != nil && !errors.Is(err, ErrDamaged) {
		return walkResult{}, err
	} else if err == nil && found.Salt != id.Salt {
		return walkResult{}, id.damaged(0, "it is another file of the same name")
	}
	for w.stop = id.Role.firstOffset(); w.stop < limit; {
		rec, payload, err := id.readRecord(r, w.stop)
		switch {
		case errors.Is(err, ErrDamaged):
			if more, err := id.skipDamage(r, &w, rec, err); !more {
				return w, err
			}
		case err != nil:
			return walkResult{}, err
		case rec.kind == kindMark:
			w.marked, w.markedSeq, w.stop = w.stop, max(w.markedSeq, rec.seq), w.stop+pageBytes
		case rec.kind == kindSummary:
			s := Summary{Seq: rec.seq, offset: w.stop, encoded: payload}
			if err := id.checkSummary(s); err != nil {
				return walkResult{}, err
			}
			if rec.address > maxFileBytes || int64(rec.address) < s.length() {
				return walkResult{}, id.damaged(w.stop, "malformed summary")
			}
			w.stop += int64(rec.address)
			w.Summaries, w.ends, w.End = append(w.Summaries, s), append(w.ends, w.stop), w.stop
		case rec.kind == kindFooter:
			return w, nil
		default:
			return walkResult{}, fmt.Errorf("file %s has a record of kind %d: %w", id.Name(), rec.kind, ErrUnsupported)
		}
	}
	return w, nil
}

// skipDamage moves a walk past a record that could not be read because of cause. It returns
// false if the file ends there. rec is the record's header, or zero if that is damaged too.
func (id ID) skipDamage(r io.ReaderAt, w *walkResult, rec record, cause error) (more bool, err error) {
	if rec.kind == kindFooter {
		return false, nil
	}
	next, err := id.readRecordHeader(r, w.stop+pageBytes)
	if err == nil && next.afterMark && rec.kind == 0 { // only a mark was lost
		w.marked, w.stop = w.stop, w.stop+pageBytes
		return true, nil
	} else if err != nil && !errors.Is(err, ErrDamaged) {
		return false, err
	}
	refused := badSector(cause)
	t, err := id.searchTail(r, w.stop, refused)
	if err != nil {
		return false, err
	}
	lost := id.unreadable(w.stop)
	if refused {
		lost = fmt.Errorf("%w, and a committed batch may start there", cause)
	}
	// Only bytes that were read and are wrong show a torn write. A bad sector is the
	// tail only if no sign of a batch follows it, and no second one may hide a mark.
	switch seq := max(t.seq, rec.seq); {
	case t.mark > 0:
		w.Lost, w.LostSeq, w.stop = lost, t.seq, t.mark
		return true, nil
	case refused && t.badPages > 0:
		w.Lost, w.LostSeq = lost, math.MaxUint64
	case refused && seq > 0:
		w.Lost, w.LostSeq = lost, seq
	case refused:
		w.BadTail = cause
	}
	return false, nil
}
