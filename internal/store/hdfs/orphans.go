package hdfs

import (
	"errors"
	"io/fs"
	"maps"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// maxOrphans bounds the files that await recovery or a sync. The next Own finds any others.
	maxOrphans = 1024
	// maxClosedOrphans keeps files that are closed, and most likely synced, from delaying the rest.
	maxClosedOrphans = 64
)

// orphans are the files whose writers left them unsettled. Nobody else would close
// them while this store renews its lease, and HDFS repairs only closed files. Recovery
// syncs nothing, and a replica that a power loss sets back no longer matches its file.
type orphans struct {
	mu    sync.Mutex // guards since
	since map[orphan]time.Time
}

type orphan struct {
	id   uint64
	path string // has the owner's name in it, so that only the owner acts on the file
}

func (o *orphans) add(file orphan, limit int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.since) < limit {
		o.since[file] = time.Now()
	}
}

func (o *orphans) has(file orphan) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, ok := o.since[file]
	return ok
}

func (o *orphans) remove(file orphan) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.since, file)
}

// due leaves out the newest. The namenode gives a recovery to the datanode that it
// heard from last, and if that is the one that just died, waits 30 heartbeats.
func (o *orphans) due(now time.Time) map[orphan]time.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	due := maps.Clone(o.since)
	maps.DeleteFunc(due, func(_ orphan, since time.Time) bool { return now.Sub(since) <= leaseInterval })
	return due
}

// closeOrphans asks for recoveries, and syncs the files whose recovery has ended.
func (s *Store) closeOrphans(now time.Time) {
	for file := range s.orphans.due(now) {
		if !s.orphans.has(file) {
			continue // Settle has it
		}
		done, err := s.closeOrphan(file)
		if done || errors.Is(err, fs.ErrNotExist) || errors.Is(err, store.ErrNoSpace) {
			s.orphans.remove(file)
		} else if errors.Is(err, errUnavailable) || errors.Is(err, errGaveUp) {
			return
		}
	}
}

func (s *Store) closeOrphan(file orphan) (done bool, err error) {
	// Once the path is gone, a recovery could only interrupt the next owner's sync.
	if current, err := s.namenode.tryStat(file.path); err != nil || current.id != file.id {
		return err == nil, err
	}
	if response, err := s.namenode.try("recoverLease", s.recoveryRequest(byID(file.id))); !response.flag(1) {
		return false, err
	}
	err = s.syncClosed(file.path)
	return err == nil, err
}
