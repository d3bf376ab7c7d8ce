package attach

import (
	"bytes"
	"slices"
	"sync"

	"github.com/varve-storage/varve/internal/nbdclient"
)

const (
	// maxJournalBytes is exceeded only by the changes that are in flight when it is reached.
	maxJournalBytes = 64 << 20
	// changeOverheadBytes is charged for each change, which bounds those that have no data.
	changeOverheadBytes = 1 << 10
)

// journal is the changes that a server has acknowledged and no flush has covered, in
// the order of their acknowledgement.
type journal struct {
	mu        sync.Mutex // guards the rest
	changes   []nbdclient.Request
	dropped   int // changes that came before changes[0]
	sizeBytes int
}

func (j *journal) add(change nbdclient.Request) {
	change.Data = bytes.Clone(change.Data)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.changes = append(j.changes, change)
	j.sizeBytes += changeOverheadBytes + len(change.Data)
}

// total returns how many changes have ever been added.
func (j *journal) total() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.dropped + len(j.changes)
}

// drop forgets the changes that had been added when total returned upTo.
func (j *journal) drop(upTo int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	n := max(upTo-j.dropped, 0)
	for _, change := range j.changes[:n] {
		j.sizeBytes -= changeOverheadBytes + len(change.Data)
	}
	j.changes, j.dropped = slices.Delete(j.changes, 0, n), j.dropped+n
}

func (j *journal) size() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.sizeBytes
}

func (j *journal) all() []nbdclient.Request {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.changes)
}
