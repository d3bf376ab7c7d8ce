package disk

import (
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/store"
)

// maxDamagedRanges bounds what a Description reports. The log names every range.
const maxDamagedRanges = 1024

// outageWarnings keeps a store that fails every read from flooding the log.
var outageWarnings = rate.Sometimes{Interval: 10 * time.Second}

// damage is what reads and checks have found unreadable since a disk was opened.
type damage struct {
	// These let requests pass without the lock. Ranges is empty unless any is set, and holds
	// nothing that a read has found unless readFailed is.
	any, readFailed atomic.Bool

	// The index's mu guards these.
	ranges blocks.Set // that the head sees, up to maxDamagedRanges
	report Report     // of the last check
}

// add notes a damaged block, if there is room.
func (m *damage) add(block uint64) {
	if len(m.ranges) < maxDamagedRanges {
		m.ranges.Add(blocks.Range{First: block, End: block + 1})
		m.any.Store(true)
	}
}

// Overwritten forgets the damage to blocks whose content the head has given up.
func (d backing) Overwritten(r blocks.Range) {
	if m := &d.damage; m.any.Load() {
		d.index.mu.Lock()
		defer d.index.mu.Unlock()
		m.ranges.Remove(r)
		m.any.Store(len(m.ranges) > 0)
	}
}

// markDamage records whether the blocks of s can be read, unless they have been
// overwritten. It reports whether the first was known to be damaged.
func (d *Disk) markDamage(s span, damaged bool) (known bool) {
	cached, m := d.lock(), &d.damage
	defer d.unlock(cached)
	_, known = m.ranges.Covering(s.block)
	for ; s.count > 0; s = s.skip(1) {
		_, changed := cached.Lookup(s.block)
		switch at, stored := d.index.Get(s.block); {
		case changed || stored == 0 || at.Seq != s.at.Seq || d.index.files.byNumber[at.File] != s.file:
		case damaged:
			m.add(s.block)
		default:
			m.ranges.Remove(blocks.Range{First: s.block, End: s.block + 1})
		}
	}
	m.readFailed.Store(len(m.ranges) > 0)
	return known
}

// reportDamage records that the first block of s failed its check.
func (d *Disk) reportDamage(s span) error {
	s.count = 1
	d.traffic.DamagedReads.Add(1)
	err := fmt.Errorf("%w: %s; overwrite them, or restore them from a backup", datafile.ErrDamaged, d.locate(s))
	if !d.markDamage(s, true) {
		d.logger.Error("a block failed its checksum", "error", err)
	}
	return err
}

// reportFailure records that the store would not read s, unless it reads nothing just now.
func (d *Disk) reportFailure(s span, cause error) error {
	if d.moved(s.file) {
		return errMoved
	}
	err := fmt.Errorf("read %s: %w", d.locate(s), cause)
	if store.IsOutage(cause) {
		outageWarnings.Do(func() { d.logger.Warn("cannot read from the store just now", "error", err) })
		return err
	}
	d.traffic.DamagedReads.Add(int64(s.count))
	if !d.markDamage(s, true) {
		d.logger.Error("the store failed a read", "error", err)
	}
	return err
}

func (d *Disk) locate(s span) string {
	file := s.file.Name()
	if s.file.base != nil {
		file += " of " + s.file.base.Volume
	}
	return fmt.Sprintf("%d bytes at offset %d (file %s)", blocks.Bytes(s.count), blocks.Bytes(s.block), file)
}
