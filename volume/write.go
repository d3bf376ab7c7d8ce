package volume

import (
	"errors"
	"time"

	"github.com/varve-storage/varve/dirindex"
)

// maxFrozen is how many generations may wait for the store before writers do.
const maxFrozen = 2

// edge is a block that a change covers only in part, so that the rest of its
// content has to be known.
type edge struct {
	block   uint64
	fetched []byte            // content read from the store, if that was needed
	from    dirindex.Location // where it was read
}

// mode is a set of things that a change may do.
type mode int

const (
	waiting mode = 1 << iota // wait for the store, rather than fail with errWouldWait
	pastEnd                  // pass the end of the volume
	sparse                   // unmap the blocks to which it writes only zeros
)

// errResized makes a change start again.
var errResized = errors.New("the size keeps changing")

func (d *disk) write(p []byte, off int64, wait bool) error {
	return d.writeData(p, off, countZeros(p, off), wait)
}

// writeData writes p, and claims room for all but zeroBytes of it. With the result of
// countZeros for that, it unmaps the blocks of zeros. With 0, it stores them like any others.
func (d *disk) writeData(p []byte, off, zeroBytes int64, wait bool) (err error) {
	how, n := mode(0), int64(len(p))
	if wait {
		how = waiting
	}
	if zeroBytes > 0 {
		how |= sparse
	}
	if zeroBytes == n {
		err = d.trim(off, n, how)
	} else if err = d.admit(n-zeroBytes, wait); err == nil {
		err = d.change(p, off, n, how)
	}
	if err == nil {
		d.traffic.writtenBytes.Add(n)
	}
	return err
}

// admit holds new data to the pace of compaction and to the room in the store.
func (d *disk) admit(n int64, wait bool) error {
	if wait {
		d.compactor.Admit(n)
	} else if !d.compactor.TryAdmit(n) {
		return errWouldWait
	}
	if d.allowance.Add(-n) >= 0 {
		return nil
	}
	d.allowance.Add(n)
	share := max(n, slabBytes)
	if !d.shared.pool.TryReserve(share) {
		if !wait {
			return errWouldWait
		}
		if d.shared.pool.Reserve(share) != nil {
			_ = d.settle() // a cached trim may free the room; if not, the lack is what to report
			if err := d.compactor.Reserve(share); err != nil {
				d.refused.Store(true)
				return err
			}
		}
	}
	d.refused.Store(false)
	d.allowance.Add(share - n)
	return nil
}

// trim claims room for the blocks that it covers in part, which have to be stored anew.
func (d *disk) trim(off, length int64, how mode) error {
	const most = 2 * BlockSize
	switch end := off + length; {
	case off%BlockSize == 0 && (end%BlockSize == 0 || end == d.size.Load()):
	case how&waiting == 0:
		if err := d.admit(min(length, most), false); err != nil {
			return err
		}
	default:
		if err := d.compactor.Claim(most, true); err != nil {
			return err
		}
		defer d.shared.pool.Release(most) // the cache's bytes are counted from then on
	}
	return d.change(nil, off, length, how)
}

// change atomically writes p, or trims if p is nil, over a range that is not empty.
func (d *disk) change(p []byte, off, length int64, how mode) error {
	for attempt := 1; ; attempt++ {
		size := d.size.Load()
		if how&pastEnd == 0 && length > size-off {
			return outOfRange(off, length, size)
		}
		err := d.changeOnce(p, off, length, size, how)
		if err == nil || (!errors.Is(err, errMoved) && !errors.Is(err, errResized)) || attempt == maxAttempts {
			return err
		}
	}
}

func (d *disk) changeOnce(p []byte, off, length, size int64, how mode) error {
	wait := how&waiting != 0
	first, end := blocksOf(off, length)
	whole := blockRange{first, end}
	edges := make([]edge, 0, 2)
	if off%BlockSize != 0 {
		edges = append(edges, edge{block: first})
		whole.first++
	}
	if (off+length)%BlockSize != 0 && off+length != size && whole.first < end {
		edges = append(edges, edge{block: end - 1})
		whole.end--
	}
	slots := len(edges)
	if p != nil {
		slots = int(end - first)
	}

	var reserved []*slab
	defer func() { d.shared.slabs.give(reserved) }()
	d.mu.Lock()
	defer d.mu.Unlock()
	// Each step that has to wait drops the lock, and all is checked again.
	for ready := false; !ready; {
		if d.closed {
			return ErrClosed
		}
		if d.size.Load() != size {
			return errResized
		}
		var err error
		if ready, err = d.fetchEdges(edges, wait); ready {
			ready, err = d.makeRoom(slots, &reserved, wait)
		}
		if err != nil {
			return err
		}
	}

	g := d.active
	if g.empty() {
		g.since = time.Now()
	}
	d.changes++
	d.rhythm.blocks += slots
	for _, e := range edges {
		d.changeEdge(e, p, off, length, p == nil || how&sparse != 0)
	}
	if len(d.damaged) > 0 && whole.first < whole.end {
		d.damaged.remove(whole)
	}
	switch {
	case whole.first == whole.end:
	case p == nil && how&sparse != 0:
		d.unmap(whole)
	case p == nil:
		g.trim(whole)
	case how&sparse != 0:
		d.writeSparse(whole, p[offsetOf(whole.first)-off:])
	default:
		for block := whole.first; block < whole.end; block++ {
			g.write(block, p[offsetOf(block)-off:])
		}
	}
	if g.empty() { // nothing changed, so no drain would give the memory back
		d.shared.slabs.give(g.slabs)
		g.slabs = nil
	}
	return nil
}

// changeEdge merges a change with the rest of a block. If unmapZeros is set, it unmaps
// a block that is then all zeros. The caller holds mu.
func (d *disk) changeEdge(e edge, p []byte, off, length int64, unmapZeros bool) {
	old, changed := d.cached(e.block)
	if _, stored := d.index.Get(e.block); !changed && stored > 0 {
		old = e.fetched
	}
	if old == nil && p == nil {
		return
	}
	page := d.active.writable(e.block)
	clear(page[copy(page, old):])
	start := offsetOf(e.block)
	part := page[max(off-start, 0):min(off+length-start, BlockSize)]
	if p == nil {
		clear(part)
	} else {
		copy(part, p[max(start-off, 0):])
	}
	if unmapZeros && isZero(page) {
		d.active.trim(blockRange{e.block, e.block + 1})
	}
}

// fetchEdges reports whether the edges' content is at hand. If not, it drops mu
// and fetches one.
func (d *disk) fetchEdges(edges []edge, wait bool) (bool, error) {
	for i := range edges {
		e := &edges[i]
		if _, changed := d.cached(e.block); changed {
			continue
		}
		at, stored := d.index.Get(e.block)
		if stored == 0 || (e.fetched != nil && e.from == at) {
			continue
		}
		s := span{file: d.files.byNumber[at.File], at: at, block: e.block, count: 1}
		d.mu.Unlock()
		e.fetched, e.from = make([]byte, BlockSize), at
		err := d.load(s, e.fetched, offsetOf(e.block), wait)
		d.mu.Lock()
		return false, err
	}
	return true, nil
}

// makeRoom reports whether the active generation can take a change that needs
// that many slots. If not, it drops mu and waits for one thing that is lacking.
func (d *disk) makeRoom(slots int, reserved *[]*slab, wait bool) (ready bool, err error) {
	g := d.active
	full := !g.empty() && (len(g.blocks)+slots > d.shared.generationBlocks || max(len(g.trims), len(g.unloggedTrims)) >= maxGenerationTrims)
	if d.drain.err != nil || (full && len(d.frozen) >= maxFrozen) || (slots > g.freeSlots() && d.crowdsOthers()) {
		if !wait {
			return false, errWouldWait
		}
		return false, d.awaitDrain(d.frozen[0].seq)
	}
	if full || d.drainsEarly() {
		d.freeze()
		g = d.active
	}
	if slots <= g.freeSlots() {
		return true, nil
	}
	lacking := slabsFor(slots - g.freeSlots())
	if len(*reserved) > 0 {
		g.slabs, *reserved = append(g.slabs, (*reserved)[:lacking]...), (*reserved)[lacking:]
		return true, nil
	}
	if g.slabs, ready = d.shared.slabs.tryTake(g.slabs, lacking); ready {
		return true, nil
	}
	if !wait {
		return false, errWouldWait
	}
	// Reserve enough for any generation, so as never to wait twice.
	d.mu.Unlock()
	*reserved, err = d.shared.slabs.take(slabsFor(slots))
	d.mu.Lock()
	return false, err
}

// crowdsOthers reports whether the disk is to wait for its own drain, and leave the last
// of the cache to those that write less. The caller holds mu.
func (d *disk) crowdsOthers() bool {
	return len(d.frozen) > 0 && len(d.frozen[0].blocks) > d.shared.generationBlocks/2 && d.shared.slabs.scarce()
}
