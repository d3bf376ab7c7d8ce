package hdfs

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

// maxSettleTries bounds the tries at syncing a file, each after a lease recovery.
const maxSettleTries = 3

// Settle has the datanodes sync a file. Lease recovery keeps bytes that were never
// synced and does not sync them, and the only way to ask is to open the file for
// appending.
func (d *dir) Settle(name string) error {
	return d.change("settle", name, func(path string) error {
		s := d.store
		if w := d.writing(name); w != nil {
			select {
			case <-w.done:
			case <-time.After(s.namenode.retryTime):
				return fmt.Errorf("its writer is still open: %w", fs.ErrInvalid)
			}
		}
		err := s.settle(path)
		if isException(err, "QuotaExceeded") {
			// An open block counts in full against a quota. Refusing here would keep a
			// full store from being opened, and so from being emptied.
			s.logger.Warn("no quota is left to sync a file; nothing is written beside it until there is", "file", path)
			d.unsynced.Store(name, nil)
			return nil
		}
		return err
	})
}

// settleUnsynced syncs the files that a quota kept Settle from syncing. It runs before each new
// block is allocated, which needs as much quota as a sync does. So no acknowledged write can depend
// on bytes that a power loss would take.
func (d *dir) settleUnsynced() error {
	d.unsyncedMu.Lock()
	defer d.unsyncedMu.Unlock()
	for name := range d.unsynced.Range {
		if err := d.store.settle(d.pathOf(name.(string))); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("sync %s first: %w", name, err)
		}
		d.unsynced.Delete(name)
	}
	return nil
}

func (s *Store) settle(path string) (err error) {
	for range maxSettleTries {
		if err := s.recoverFiles(path); err != nil {
			return err
		}
		err = s.syncClosed(path)
		if err == nil || errors.Is(err, errGaveUp) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, store.ErrNoSpace) {
			break
		}
	}
	return err
}

// syncClosed syncs a closed file and marks it, unless that has been done.
func (s *Store) syncClosed(path string) error {
	defer s.paths.lock(path)()
	if file, err := s.namenode.stat(path); err != nil || file.settled {
		return err
	}
	response, err := s.namenode.call("append", pathRequest(path).withText(2, s.clientName))
	if err != nil {
		return err
	}
	id := parseFileStatus(response.part(2)).id
	s.orphans.remove(orphan{id, path})
	var pipe *pipeline
	if located := response.part(1); located != nil {
		if pipe, err = s.reopenBlock(s.parseBlock(located)); err == nil {
			defer pipe.close()
		}
	}
	if err == nil {
		err = s.complete(id, pipe, true)
	}
	if err != nil {
		s.orphans.add(orphan{id, path}, maxOrphans)
		return err
	}
	s.markSettled(path)
	return nil
}

// reopenBlock sets up a pipeline through those replicas of a closed block that answer.
func (s *Store) reopenBlock(b *block) (*pipeline, error) {
	failure := fmt.Errorf("block %d has no replica", b.id)
	for stage := uint64(stageAppend); len(b.nodes) > 0; stage = stageAppendRecovery {
		response, err := s.namenode.call("updateBlockForPipeline", message{}.with(1, b.extended()).withText(2, s.clientName))
		if err != nil {
			return nil, err
		}
		renewed := s.parseBlock(response.part(1))
		b.token = renewed.token
		pipe, bad, err := s.openPipeline(b, stage, renewed.stamp)
		if err != nil {
			b, failure = b.without(bad), err
			continue
		}
		request := message{}.withText(1, s.clientName).with(2, b.extended())
		b.stamp = renewed.stamp
		request = request.with(3, b.extended())
		for _, node := range b.nodes {
			request = request.with(4, node.info.part(1)).withText(5, node.storageID)
		}
		if _, err := s.namenode.call("updatePipeline", request); err != nil {
			pipe.close()
			return nil, err
		}
		return pipe, nil
	}
	return nil, failure
}
