package datafile

import (
	"errors"
	"fmt"
	"io"
)

// scanBytes is how much a scan reads at a time.
const scanBytes = 256 * BlockRecordBytes

// ReadFooter returns the summaries of a sealed file whose last batch ends at end.
func (id ID) ReadFooter(r io.ReaderAt, end int64) ([]Summary, error) {
	offset := end + id.Role.alignment()
	rec, payload, err := id.readRecord(r, offset)
	if err != nil {
		return nil, err
	}
	if rec.kind != kindFooter {
		return nil, id.damaged(offset, "no footer")
	}
	return id.decodeFooter(payload)
}

// Scan returns the summaries of a finished file whose last batch ends at end,
// without its footer.
func (id ID) Scan(r io.ReaderAt, end int64) ([]Summary, error) {
	w, err := id.walk(r, end)
	if err == nil && w.end() != end {
		err = id.damaged(w.stop, "a committed batch is unreadable")
	}
	return w.summaries, err
}

// Recover returns the whole batches of a file that was being written at a
// crash, and where the last one ends. The caller knows that the file was durable
// up to synced. A torn tail is dropped. A batch that was durable is kept though
// blocks in it are damaged, since reading them reports it; if its summary is
// damaged, what it changed is unknown and Recover fails.
func (id ID) Recover(r io.ReaderAt, synced int64) ([]Summary, int64, error) {
	w, err := id.walk(r, MaxFileBytes)
	if err != nil {
		return nil, 0, err
	}
	if w.end() < synced {
		return nil, 0, id.damaged(w.stop, "a committed batch is unreadable")
	}
	mark, err := id.findMark(r, w.stop+id.Role.alignment())
	if err != nil {
		return nil, 0, err
	}
	if mark {
		return nil, 0, id.damaged(w.stop, "a committed batch is unreadable")
	}
	for i, s := range w.summaries {
		if w.ends[i] <= max(synced, w.marked) {
			continue
		}
		if err := id.checkBlocks(r, s); errors.Is(err, ErrDamaged) {
			w.summaries, w.ends = w.summaries[:i], w.ends[:i]
			break
		} else if err != nil {
			return nil, 0, err
		}
	}
	return w.summaries, w.end(), nil
}

// walked is the unbroken chain of summaries at the start of a file.
type walked struct {
	summaries []Summary
	ends      []int64 // where each batch ends
	marked    int64   // offset of the last mark
	stop      int64   // where the chain breaks
}

func (w *walked) end() int64 {
	if len(w.ends) == 0 {
		return 0
	}
	return w.ends[len(w.ends)-1]
}

func (id ID) walk(r io.ReaderAt, limit int64) (walked, error) {
	// The caller has the salt, so a damaged header loses nothing.
	if _, err := id.readHeader(r); err != nil && !errors.Is(err, ErrDamaged) {
		return walked{}, err
	}
	w := walked{stop: id.Role.firstOffset()}
	for w.stop < limit {
		offset := w.stop
		rec, payload, err := id.readRecord(r, offset)
		if errors.Is(err, ErrDamaged) {
			// If a summary follows at a mark's distance, this was a mark.
			offset += id.Role.alignment()
			rec, payload, err = id.readRecord(r, offset)
			if errors.Is(err, ErrDamaged) || (err == nil && rec.kind != kindSummary) {
				break
			}
		}
		if err != nil {
			return walked{}, err
		}
		switch rec.kind {
		case kindMark:
			w.marked, w.stop = offset, offset+id.Role.alignment()
		case kindSummary:
			s := Summary{Seq: rec.seq, offset: offset, encoded: payload}
			if err := id.checkSummary(s); err != nil {
				return walked{}, err
			}
			if rec.address == 0 || rec.address > MaxFileBytes {
				return walked{}, id.damaged(offset, "malformed summary")
			}
			w.stop = offset + int64(rec.address)
			w.summaries, w.ends = append(w.summaries, s), append(w.ends, w.stop)
		case kindFooter:
			return w, nil
		default:
			return walked{}, fmt.Errorf("file %s has a record of kind %d: %w", id.Name(), rec.kind, ErrUnsupported)
		}
	}
	return w, nil
}

// findMark reports whether there is a mark at or after offset.
func (id ID) findMark(r io.ReaderAt, offset int64) (bool, error) {
	buffer := make([]byte, scanBytes)
	var wanted [recordHeaderBytes]byte
	for ; offset < MaxFileBytes; offset += scanBytes {
		n, err := r.ReadAt(buffer, offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return false, fmt.Errorf("read %s: %w", id.Name(), err)
		}
		for i := 0; i+recordHeaderBytes <= n; i += RecordAlignment {
			if recordKind(buffer[i+12]) != kindMark {
				continue
			}
			id.putRecord(wanted[:], offset+int64(i), kindMark, 0, 0, nil)
			if wanted == [recordHeaderBytes]byte(buffer[i:]) {
				return true, nil
			}
		}
		if n < len(buffer) {
			break
		}
	}
	return false, nil
}

func (id ID) checkBlocks(r io.ReaderAt, s Summary) error {
	buffer := make([]byte, scanBytes)
	for run, offset := range s.Runs() {
		for run.Kind == Written && run.Count > 0 {
			p := buffer[:min(run.Count*BlockRecordBytes, scanBytes)]
			if err := id.readAt(r, p, offset); err != nil {
				return err
			}
			for ; len(p) > 0; p = p[BlockRecordBytes:] {
				if _, ok := id.Block(p, offset, run.Block, s.Seq); !ok {
					return id.damaged(offset, "bad block")
				}
				run.Block, run.Count, offset = run.Block+1, run.Count-1, offset+BlockRecordBytes
			}
		}
	}
	return nil
}
