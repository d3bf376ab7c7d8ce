package volume

import (
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/wal"
	"github.com/varve-storage/varve/snapshot"
)

// maxBlocks is the number of blocks in the largest volume.
const maxBlocks = uint64(MaxSize / BlockSize)

// disk is an open volume or snapshot. Its content is the index, overlaid by each
// frozen generation in turn and then by the active one.
type disk struct {
	name    string
	size    atomic.Int64 // changes under mu
	shared  *shared
	logger  *slog.Logger
	traffic *traffic
	bases   []*base

	// These are nil in a snapshot.
	set       *fileset.Set
	log       *wal.Log
	compactor *compaction.Compactor
	scrub     *scrub.Job

	allowance atomic.Int64 // bytes that the store has room for
	refused   atomic.Bool  // the last write found no room
	receiving atomic.Bool  // a call of Receive is under way
	// Commits to files are numbered as they begin. The last that succeeded proves that
	// the directory was still owned then.
	syncsBegun, syncProven atomic.Uint64
	anyDamage              atomic.Bool    // damaged may have a range
	background             sync.WaitGroup // the drain and read-ahead goroutines
	retry                  chan struct{}  // cuts short the pause after a failed drain

	// metaMu is held while meta is edited, and dataMu guards data and is held until
	// a batch is installed. Each comes after the compactor and before mu.
	metaMu, dataMu sync.Mutex
	data           *fileset.Appender

	// mu guards the rest. It is never held across I/O.
	mu        sync.Mutex
	progress  *sync.Cond // a round of draining has ended
	closed    bool
	meta      meta // changes under metaMu too, and never in place
	index     dirindex.Index
	files     fileTable
	ownBlocks uint64 // those of the index that are in no base
	active    *generation
	frozen    []*generation // oldest first
	changes   uint64        // writes and trims since opening
	seq       uint64        // the last sequence number given out
	clock     volumeClock
	drain     drainState
	census    censusState
	stream    stream
	rhythm    rhythm
	report    Report   // of the last check since opening
	damaged   rangeSet // what reads have found, up to maxDamagedRanges

	keptSurely, keptPossibly uint64 // as from snapshot.Lineage.Kept
}

func newDisk(name string, sizeBytes int64, shared *shared, t *traffic) *disk {
	d := &disk{
		name: name, shared: shared, logger: shared.logger.With("volume", name), traffic: t,
		retry: make(chan struct{}, 1), active: newGeneration(),
	}
	d.size.Store(sizeBytes)
	d.progress, d.files.byFile = sync.NewCond(&d.mu), map[*fileset.File]*storedFile{}
	return d
}

// openDisk builds the index of a volume's head from a recovered set, which it then owns.
func openDisk(name string, m meta, set *fileset.Set, batches []fileset.Stored, shared *shared, t *traffic) (*disk, error) {
	head := m.Path(snapshot.Open)
	d := newDisk(name, head.SizeBytes, shared, t)
	if err := d.loadBases(head.Base); err != nil {
		d.closeBases()
		set.Close()
		return nil, err
	}
	set.BeginTerm()
	d.set, d.meta, d.seq, d.drain.seq = set, m, max(set.Seq(), m.LastSeq()), set.Seq()
	d.keptSurely, d.keptPossibly = m.Kept()
	d.census.due = d.keptPossibly > 0
	d.resumeClock(batches)
	d.index.Load(d.replaced, func() {
		for _, stored := range batches {
			d.install(stored, nil, head.Sees(stored.Seq))
		}
	})
	d.resumeUsage()
	// A crash may have come between a shrink and its trim.
	if _, end := blocksOf(0, head.SizeBytes); d.index.Count(end, maxBlocks-end) > 0 {
		d.active.trim(blockRange{end, maxBlocks})
	}
	d.data = set.Appender(datafile.Data, shared.pool.FileBytes, &shared.data)
	d.log = wal.New(set, d, shared.logFileBytes, &shared.log)
	d.compactor = shared.pool.New(set, target{d}, d.logger)
	set.SetLiveBytes(d.indexedBytes())
	d.startScrub()
	return d, nil
}

// openSnapshot builds the index of a snapshot, which needs no ownership.
func openSnapshot(name string, m meta, s snapshot.Snapshot, shared *shared, t *traffic) (*disk, error) {
	d := newDisk(name+"@"+s.Name, m.Path(s.Seq).SizeBytes, shared, t)
	if err := d.loadBases(&snapshot.Base{Volume: name, Seq: s.Seq, Pin: s.ID, Snapshot: s.Name}); err != nil {
		d.closeBases()
		return nil, err
	}
	_, end := blocksOf(0, d.size.Load())
	d.index.Trim(end, maxBlocks-end, nil)
	return d, nil
}

// indexedBytes returns the size of the drained blocks. The caller holds mu.
func (d *disk) indexedBytes() int64 { return min(offsetOf(d.index.Blocks()), d.size.Load()) }

// cached looks block up in the write cache, like generation.lookup. The caller holds mu.
func (d *disk) cached(block uint64) (page []byte, changed bool) {
	page, changed = d.active.lookup(block)
	for i := len(d.frozen) - 1; i >= 0 && !changed; i-- {
		page, changed = d.frozen[i].lookup(block)
	}
	return page, changed
}

// generations appends the write cache's generations, oldest first. The caller holds mu.
func (d *disk) generations(to []*generation) []*generation {
	return append(append(to, d.frozen...), d.active)
}

// orClosed returns ErrClosed in place of an error that closing may have caused.
func (d *disk) orClosed(err error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil && d.closed {
		return because(ErrClosed, "it was restored, deleted, moved or closed meanwhile")
	}
	return err
}

// close releases the disk. If keep is set it first makes its content durable.
func (d *disk) close(keep bool) (err error) {
	defer d.closeBases()
	d.mu.Lock()
	d.closed = true
	changes := d.changes
	d.mu.Unlock()
	if d.set == nil {
		d.background.Wait()
		return nil
	}
	d.scrub.Close(keep)
	d.compactor.Close()
	if keep && d.settle() != nil {
		// What did not drain is safe all the same if the log has it, or can take it.
		err = d.log.Commit(changes)
	}
	d.mu.Lock()
	d.drain.stopped = true
	signal(d.retry)
	d.progress.Broadcast()
	d.mu.Unlock()
	d.background.Wait()
	d.log.Finish()
	target{d}.Seal()

	d.mu.Lock()
	for _, g := range d.generations(nil) {
		d.shared.slabs.give(g.slabs)
	}
	d.frozen, d.active = nil, newGeneration()
	d.mu.Unlock()
	if keep {
		d.closeTimeline()
		d.saveUsage()
		d.dropLogs(d.set.Seq())
	}
	d.set.Close()
	return err
}
