package hdfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/store"
)

// maxClosing bounds the files that are being closed in the background.
const maxClosing = 64

type writer struct {
	dir      *dir
	name     string
	id       uint64
	replicas int
	// pipeline is nil until the first byte, so an empty file costs no datanode anything.
	pipeline atomic.Pointer[pipeline]
	done     chan struct{} // closed once the file is complete, or left to lease recovery

	length   int64
	recorded bool // the namenode knows that the block is not empty
	err      error
}

func (w *writer) Append(p []byte) error {
	if err := w.usable(); err != nil || len(p) == 0 {
		return err
	}
	if w.length += int64(len(p)); w.length > blockBytes {
		return w.fail(fmt.Errorf("the file would pass %d bytes: %w", blockBytes, fs.ErrInvalid))
	}
	pipe := w.pipeline.Load()
	if pipe == nil {
		err := w.dir.settleUnsynced()
		if err == nil {
			pipe, err = w.dir.store.allocate(w.id, w.replicas)
		}
		if err != nil {
			return w.fail(err)
		}
		w.pipeline.Store(pipe)
	}
	return w.fail(pipe.append(p))
}

// AppendCold leaves the choice to the datanodes, whose caches serve later reads.
func (w *writer) AppendCold(p []byte) error { return w.Append(p) }

// Sync asks even when nothing is new, because success also says that the lease is still held.
func (w *writer) Sync() error {
	if err := w.usable(); err != nil {
		return err
	}
	pipe := w.pipeline.Load()
	if pipe != nil {
		if _, err := pipe.confirm(true, false); err != nil || w.recorded {
			return w.fail(err)
		}
	}
	// The namenode is told of the first sync, for two reasons. A restarted namenode drops a block
	// that it believes empty. And a lease recovery that ran before the pipeline was
	// set up found no replica to stop, so only the namenode knows of it.
	request := pathRequest(byID(w.id)).withText(2, w.dir.store.clientName).withNumber(4, w.id)
	if pipe != nil {
		request = request.withNumber(3, uint64(w.length)<<1) // an sint64
	}
	_, err := w.dir.store.namenode.call("fsync", request)
	w.recorded = pipe != nil && err == nil
	return w.fail(err)
}

func (w *writer) usable() error {
	if w.err != nil {
		return w.err
	}
	return w.fail(w.dir.knownFenced())
}

// fail gives the file up if there is an error, and tells a fence from other causes.
func (w *writer) fail(err error) error {
	if err == nil {
		return nil
	}
	w.abandon()
	w.err = w.dir.explain("write", w.name, err)
	return w.err
}

func (w *writer) abandon() {
	w.dir.store.orphans.add(orphan{w.id, w.dir.pathOf(w.name)}, maxOrphans)
	w.release()
}

func (w *writer) release() {
	if pipe := w.pipeline.Load(); pipe != nil {
		pipe.close()
	}
	w.dir.writers.CompareAndDelete(w.name, w)
	close(w.done)
}

// Close finishes the file in the background: it promises nothing, and takes as
// long as all the rest of writing a small file.
func (w *writer) Close() error {
	if w.err != nil {
		return nil
	}
	w.err = fmt.Errorf("write %s: %w", w.name, os.ErrClosed)
	s := w.dir.store
	if w.dir.knownFenced() != nil || s.closing.Acquire(s.namenode.ctx, 1) != nil {
		w.abandon()
		return nil
	}
	go func() {
		defer s.closing.Release(1)
		err := s.complete(w.id, w.pipeline.Load(), w.recorded)
		if err == nil && w.recorded {
			w.markSettled()
		}
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			w.release()
			return
		}
		if err = w.dir.explain("close", w.name, err); !errors.Is(err, store.ErrFenced) {
			s.logger.Warn("a file was not closed, so its lease will be recovered", "error", err)
		}
		w.abandon()
	}()
	return nil
}

func (w *writer) markSettled() {
	s, path := w.dir.store, w.dir.pathOf(w.name)
	defer s.paths.lock(path)()
	// By now the name may be another file's.
	if w.dir.writing(w.name) == w {
		s.markSettled(path)
	}
}

func (w *writer) ended() bool {
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

// complete ends the file's block, if it has one, and gives the lease back. A file
// that was ever synced must be synced now: after a power loss, HDFS would call a
// replica corrupt that is shorter than the closed file.
func (s *Store) complete(id uint64, pipe *pipeline, sync bool) error {
	request := pathRequest(byID(id)).withText(2, s.clientName).withNumber(4, id)
	if pipe != nil {
		b, err := pipe.confirm(sync, true)
		if err != nil {
			return err
		}
		request = request.with(3, b.extended())
	}
	return s.namenode.retry(func() error {
		response, err := s.namenode.try("complete", request)
		if err == nil && !response.flag(1) {
			err = fmt.Errorf("%w: no datanode has reported the block", errUnavailable)
		}
		return err
	})
}

// readable waits until what was appended below end can be read, and returns the block with its
// readable length, or nil if the file has no block. It returns false if the pipeline has
// failed, after which only HDFS knows the length.
func (w *writer) readable(end int64) (*block, bool) {
	pipe := w.pipeline.Load()
	if pipe == nil {
		return nil, true
	}
	length, ok := pipe.readable(end)
	return pipe.block.withLength(length), ok
}
