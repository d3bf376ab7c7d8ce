package hdfs

import (
	"hash/crc32"
	"slices"
	"sync"
	"time"
)

// A datanode moves a replica's files when its block ends, is reopened or is recovered.
// If a read asks for checksums just then, Hadoop 3.4.3 takes the replica for corrupt, or
// for lost (HDFS-17342), and no reader can know when a rival will start a recovery.
// So a file that is closed and synced is marked as settled, nobody reopens a settled
// file, and reads of the others compare two replicas in place of checksums.

// settledBit is the sticky bit, which HDFS stores for a file and gives no meaning.
const settledBit = 0o1000

// markSettled marks a file as settled. The caller holds the path's lock. The path has the owner's
// name in it, so a new owner who finds no mark will never see one appear. An error is ignored,
// because a file that is left unmarked is only slower to read.
func (s *Store) markSettled(path string) {
	_, _ = s.namenode.call("setPermission", pathRequest(path).with(2, message{}.withNumber(1, fileMode|settledBit)))
}

// pathLocks keep a path from being given to another file while its file is reopened or marked.
type pathLocks struct {
	held sync.Map // by path, a channel that closes on release
}

// lock waits no longer than the calls to HDFS of those before it.
func (l *pathLocks) lock(path string) (unlock func()) {
	released := make(chan struct{})
	for {
		other, taken := l.held.LoadOrStore(path, released)
		if !taken {
			return func() { l.held.Delete(path); close(released) }
		}
		<-other.(chan struct{})
	}
}

// pollSettled finds out, in the background and now and then, whether the file has been settled.
func (r *reader) pollSettled() {
	if (r.writer == nil || r.writer.ended()) && r.polling.CompareAndSwap(false, true) {
		time.AfterFunc(leaseInterval, func() {
			defer r.polling.Store(false)
			if file, err := r.store.namenode.tryStat(byID(r.id)); err == nil {
				r.settled.Store(file.settled)
			}
		})
	}
}

// fetchCompared is fetch for a file that is not settled. It asks for checksums only to
// decide between two replicas that differ.
func (s *Store) fetchCompared(b *block, p []byte, off int64) (int, error) {
	n, from, err := s.fetch(b, p, off, false)
	if err != nil {
		return 0, err
	}
	others := b.without(from)
	if others.nodes = slices.DeleteFunc(others.nodes, s.suspects.has); len(others.nodes) == 0 {
		return n, nil
	}
	first := crc32.Checksum(p, castagnoli)
	_, _, _ = s.fetch(others, p, off, false) // if this fails, the first replica's bytes stand
	if crc32.Checksum(p, castagnoli) != first {
		n, _, err = s.fetch(b, p, off, true)
	}
	return n, err
}
