package datafile

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/varve-storage/varve/internal/store"
)

// maxFileBytes bounds the offset of any block record.
const maxFileBytes = 1 << 30

// Writer appends batches to one data or log file. It is not safe for
// concurrent use. After an error, only End, Size, Summaries and Close may be called.
type Writer struct {
	ID ID

	file      store.Writer
	err       error
	size      int64 // bytes handed to file
	end       int64
	summaries []Summary
	pending   []Summary // durable, but not confirmed
	marked    bool      // the last record is a mark

	buffer    *writeBuffer // nil while idle
	buffered  []byte       // bytes that follow size
	cold      bool         // appends bypass the operating system's cache
	appending chan error   // receives the result of the background append; nil if none is under way
}

// Create starts a file, and gives it a salt.
func Create(dir store.Dir, id ID) (*Writer, error) {
	id.Salt = rand.Uint32()
	file, err := dir.Create(id.Name(), map[Role]store.Kind{Log: store.Log, Data: store.Data}[id.Role])
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", id.Name(), err)
	}
	return &Writer{ID: id, file: file}, nil
}

// End returns the offset at which the last confirmed batch ends, or 0.
func (w *Writer) End() int64 { return w.end }

// Size returns how many bytes have been appended.
func (w *Writer) Size() int64 { return w.size }

// Shared reports whether a copy of the store shares the file, which must then not change.
func (w *Writer) Shared() bool { return store.Shared(w.file) }

// Summaries describes the confirmed batches, oldest first.
func (w *Writer) Summaries() []Summary { return w.summaries }

// Commit makes the batches durable with one sync. Only Confirm or Close may follow.
func (w *Writer) Commit(batches ...Batch) error {
	var bytes int64
	for _, b := range batches {
		for _, run := range b.Runs {
			bytes += run.StoredBytes()
		}
	}
	w.borrowBuffer(bytes, false)
	defer w.returnBuffer()
	for i := range batches {
		w.pending = append(w.pending, w.putBatch(&batches[i], i == len(batches)-1))
	}
	return w.sync()
}

// Confirm counts the last commit's batches as part of the file, and appends their
// mark. They are durable even if that fails; the next call reports it.
func (w *Writer) Confirm() {
	w.borrowBuffer(pageBytes, false)
	defer w.returnBuffer()
	w.end, w.summaries, w.pending = w.size, append(w.summaries, w.pending...), w.pending[:0]
	w.put(record{kind: kindMark, seq: w.summaries[len(w.summaries)-1].Seq}, nil)
	w.pad(w.end + pageBytes)
	w.flush()
	w.marked = true
}

// Append adds a batch with no padding, sync or mark, past the operating system's cache.
// Only Append, Seal or Close may follow.
func (w *Writer) Append(b Batch) error {
	w.borrowBuffer(maxFileBytes, true)
	w.summaries = append(w.summaries, w.putBatch(&b, false))
	w.end = w.position()
	return w.failure()
}

// Seal appends the footer and syncs it. Only Close may follow.
func (w *Writer) Seal() error {
	if len(w.pending) > 0 {
		return errors.New("the last commit was not confirmed")
	}
	footer := encodeFooter(w.summaries)
	w.borrowBuffer(int64(len(footer)), false)
	w.pad(footerOffset(w.end))
	w.put(record{kind: kindFooter}, footer)
	return w.sync()
}

func footerOffset(end int64) int64 { return roundUp(end, pageBytes) + pageBytes }

// Close releases the file without syncing it.
func (w *Writer) Close() error {
	w.awaitAppend()
	w.returnBuffer()
	return w.file.Close()
}

// borrowBuffer prepares for writing about that many bytes.
func (w *Writer) borrowBuffer(bytes int64, cold bool) {
	if w.cold = cold; w.buffer != nil {
		return
	}
	w.buffer = buffersFor(bytes).get()
	if w.buffered = w.buffer.bytes[:0]; w.size == 0 {
		w.buffered = w.buffered[:w.ID.Role.firstOffset()]
		w.ID.putHeader(w.buffered)
	}
}

func (w *Writer) returnBuffer() {
	if w.buffer != nil {
		w.buffer.release()
		w.buffer, w.buffered = nil, nil
	}
}

func (w *Writer) position() int64 { return w.size + int64(len(w.buffered)) }

func (w *Writer) putBatch(b *Batch, last bool) Summary {
	s := b.summary(w.position())
	end := s.offset + s.length()
	if last {
		end = roundUp(end, pageBytes)
	}
	w.putSummary(s, end-s.offset)
	payloads := b.Payloads
	for _, run := range b.Runs {
		for address, length := range run.records {
			if len(payloads[0]) != length {
				w.err = errors.New("a payload does not match its run")
			}
			w.put(record{kind: run.recordKind(), address: address, seq: b.Seq}, payloads[0])
			payloads = payloads[1:]
		}
	}
	w.pad(end)
	return s
}

// putSummary refuses what could not be read back.
func (w *Writer) putSummary(s Summary, batchBytes int64) {
	if w.err == nil && (s.offset+batchBytes > maxFileBytes || w.ID.checkSummary(s) != nil) {
		w.err = errors.New("the batch is malformed, or would take the file past its size limit")
	}
	w.put(record{kind: kindSummary, afterMark: w.marked, address: uint64(batchBytes), seq: s.Seq}, s.encoded)
	w.marked = false
}

// put buffers a record. Its header always fits: the buffer is flushed when full,
// and its size is a multiple of RecordAlignment.
func (w *Writer) put(r record, payload []byte) {
	offset := w.position()
	w.ID.putRecord(w.grow(recordHeaderBytes), offset, r, payload)
	for len(payload) > 0 {
		payload = payload[copy(w.grow(len(payload)), payload):]
	}
	if r.kind != kindFooter && r.kind != kindDocument {
		w.pad(roundUp(w.position(), RecordAlignment))
	}
}

func (w *Writer) pad(offset int64) {
	for w.position() < offset {
		clear(w.grow(int(offset - w.position())))
	}
}

// grow returns the next n bytes of the buffer, or as many as it has room for.
func (w *Writer) grow(n int) []byte {
	if len(w.buffered) == cap(w.buffered) {
		w.flushInBackground()
	}
	used := len(w.buffered)
	w.buffered = w.buffered[:min(used+n, cap(w.buffered))]
	return w.buffered[used:]
}

// flushInBackground appends a full buffer while the next is being filled.
func (w *Writer) flushInBackground() {
	if w.awaitAppend(); w.err == nil {
		buffer, add, done := w.buffer, w.appender(), make(chan error, 1)
		go func() {
			err := add(buffer.bytes)
			buffer.release()
			done <- err
		}()
		w.buffer, w.appending = buffer.pool.get(), done
	}
	w.size, w.buffered = w.size+int64(len(w.buffered)), w.buffer.bytes[:0]
}

func (w *Writer) awaitAppend() {
	if w.appending != nil {
		w.err, w.appending = cmp.Or(<-w.appending, w.err), nil
	}
}

func (w *Writer) appender() func([]byte) error {
	if w.cold {
		return w.file.AppendCold
	}
	return w.file.Append
}

func (w *Writer) flush() {
	if w.awaitAppend(); w.err == nil {
		w.err = w.appender()(w.buffered)
	}
	w.size, w.buffered = w.size+int64(len(w.buffered)), w.buffered[:0]
}

func (w *Writer) sync() error {
	if w.flush(); w.err == nil {
		w.err = w.file.Sync()
	}
	return w.failure()
}

func (w *Writer) failure() error {
	if w.err != nil {
		return fmt.Errorf("write %s: %w", w.ID.Name(), w.err)
	}
	return nil
}
