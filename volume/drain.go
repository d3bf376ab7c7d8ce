package volume

import (
	"errors"
	"time"
)

const (
	// drainAttempts is how many files a generation is tried in before clients
	// hear of the failure. That makes one round.
	drainAttempts = 3
	// drainPause separates failed rounds, unless a client is waiting.
	drainPause = 2 * time.Second
)

// drainState is the progress of moving frozen generations into data files.
type drainState struct {
	running bool
	stopped bool   // the disk is closing, and will try no more
	seq     uint64 // of the last generation drained
	round   uint64 // how many rounds have begun
	failed  uint64 // the last round that failed
	err     error  // why, until a round succeeds
}

// freeze queues the active generation for draining. The caller holds mu.
func (d *disk) freeze() {
	g := d.active
	if g.empty() || d.drain.stopped {
		return
	}
	d.seq++
	g.seq, g.time = d.seq, d.now()
	d.frozen, d.active = append(d.frozen, g), newGeneration()
	if !d.drain.running {
		d.drain.running = true
		d.background.Go(d.drainFrozen)
	}
}

// settle is drainAll for a caller that does not hold mu.
func (d *disk) settle() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.drainAll()
}

// drainAll moves the whole write cache into data files. The caller holds mu.
func (d *disk) drainAll() error {
	if d.freeze(); d.drain.stopped {
		return ErrClosed
	}
	if len(d.frozen) == 0 {
		return nil
	}
	return d.awaitDrain(d.frozen[len(d.frozen)-1].seq)
}

// awaitDrain waits until the generation numbered seq is durable, or a round that
// began after the call has failed. The caller holds mu.
func (d *disk) awaitDrain(seq uint64) error {
	for round := d.drain.round; d.drain.seq < seq; d.progress.Wait() {
		switch {
		case d.drain.stopped:
			return ErrClosed
		case d.drain.err != nil && d.drain.failed > round:
			return d.drain.err
		case d.drain.err != nil:
			signal(d.retry)
		}
	}
	return nil
}

// drainFrozen runs for as long as a generation is frozen.
func (d *disk) drainFrozen() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.frozen) > 0 && !d.drain.stopped {
		g := d.frozen[0]
		d.drain.round++
		d.mu.Unlock()
		err := d.store(g)
		d.mu.Lock()

		wasFailing := d.drain.err != nil
		if d.drain.err = err; err != nil {
			d.drain.failed = d.drain.round
		} else {
			d.frozen[0] = nil
			d.frozen, d.drain.seq, g.drained = d.frozen[1:], g.seq, true
			d.release(g)
			d.expectExpiry(g.time)
			d.set.SetLiveBytes(d.indexedBytes())
		}
		d.progress.Broadcast()
		d.mu.Unlock()
		if err != nil {
			d.pauseAfter(err, wasFailing)
		} else {
			if wasFailing {
				d.logger.Info("the store takes writes again")
			}
			d.dropLogs(g.seq)
			if d.compactor.Wrote(); len(g.trims) > 0 || len(g.blocks) > d.shared.generationBlocks/4 {
				d.compactor.Wake()
			}
		}
		d.mu.Lock()
	}
	d.drain.running = false
}

// store writes a frozen generation to a data file and indexes it.
func (d *disk) store(g *generation) error {
	batch := g.batch(g.seq, g.time, g.trims, 0)
	d.dataMu.Lock()
	defer d.dataMu.Unlock()
	for attempt := 1; ; attempt++ {
		number := d.syncsBegun.Add(1)
		stored, err := d.data.Commit(batch)
		if err == nil {
			d.syncProven.Store(number)
			d.install(stored, nil, true)
			return nil
		}
		if attempt == drainAttempts || errors.Is(err, ErrNoSpace) || errors.Is(err, ErrFenced) {
			return err
		}
		d.logger.Warn("cannot write a data file; trying again", "error", err)
	}
}

func (d *disk) pauseAfter(err error, reported bool) {
	if !reported {
		d.logger.Error("cannot write to the store; the data stays cached and writes fail until it can", "error", err)
	}
	if errors.Is(err, ErrNoSpace) {
		d.shared.slabs.failWaiters(err)
	}
	select {
	case <-d.retry:
	case <-time.After(drainPause):
	}
}

// release returns g's memory once nothing needs it. The caller holds mu.
func (d *disk) release(g *generation) {
	if g.drained && g.readers == 0 {
		d.shared.slabs.give(g.slabs)
		g.slabs = nil
	}
}

// dropLogs removes the logs that data files up to seq have made redundant.
func (d *disk) dropLogs(seq uint64) {
	if err := d.set.DropLogs(seq); err != nil {
		d.logger.Warn("cannot save the manifest yet", "error", err)
	}
}
