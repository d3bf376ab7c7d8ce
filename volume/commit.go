package volume

import (
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/wal"
)

func (d *disk) commit() error {
	begun := d.syncsBegun.Load()
	d.mu.Lock()
	changes, closed := d.changes, d.closed
	d.mu.Unlock()
	if closed {
		return ErrClosed
	}
	if err := d.log.Commit(changes); err != nil || d.syncProven.Load() > begun {
		return err
	}
	// With no write since the call, the fence has not had its say.
	return d.set.Check()
}

// Persist implements wal.Source. A few changes go to the log. Many go straight
// to a data file, so that streamed data is written once. So do all while
// history is kept, as a data file then needs a batch for each commit.
func (d *disk) Persist(appendToLog wal.Append) (uint64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.drain.stopped {
		return 0, ErrClosed
	}
	changes := d.changes
	d.rhythm.committed()
	// A log that has outrun the drain waits for it, or it could use up the store.
	if !d.keepsHistory() && d.active.logBytes < 2*d.shared.logFileBytes && d.logChanges(appendToLog) {
		if d.active.logBytes >= d.shared.logFileBytes && len(d.frozen) == 0 {
			d.freeze() // so that the log can be reused
		}
		return changes, nil
	}
	return changes, d.drainAll()
}

// logChanges tries to log what the generations hold and the log lacks, oldest
// first, so that a crash keeps a prefix. It drops mu meanwhile.
func (d *disk) logChanges(appendToLog wal.Append) bool {
	var pending []*generation
	blocks := 0
	for _, g := range d.generations(make([]*generation, 0, maxFrozen+2)) {
		if g.logFailed {
			return false
		}
		if g.logged < len(g.blocks) || len(g.unloggedTrims) > 0 {
			pending = append(pending, g)
			blocks += len(g.blocks) - g.logged
		}
	}
	if len(pending) == 0 {
		return true
	}
	if blocks > d.shared.maxLogBlocks {
		return false
	}
	batches := make([]datafile.Batch, len(pending))
	for i, g := range pending {
		seq := g.seq
		if g == d.active {
			d.seq++
			seq = d.seq
		}
		batches[i] = g.batch(seq, d.now(), g.unloggedTrims, g.logged)
		g.logBytes += int64(len(batches[i].Payloads)+2) * BlockSize
		g.logged, g.unloggedTrims = len(g.blocks), nil
		g.readers++
	}

	d.mu.Unlock()
	number := d.syncsBegun.Add(1)
	err := appendToLog(batches...)
	if err != nil {
		d.logger.Warn("cannot write the log; committing to a data file instead", "error", err)
	} else {
		d.syncProven.Store(number)
	}
	d.mu.Lock()
	for _, g := range pending {
		g.readers--
		g.logFailed = err != nil
		d.release(g)
	}
	return err == nil
}
