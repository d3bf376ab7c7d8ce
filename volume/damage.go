package volume

import (
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"github.com/varve-storage/varve/internal/store"
)

// maxDamagedRanges bounds what Info reports. The log names every range.
const maxDamagedRanges = 1024

// outageWarnings keeps a store that fails every read from flooding the log.
var outageWarnings = rate.Sometimes{Interval: 10 * time.Second}

// markDamage records whether the blocks of s can be read, unless they have been
// overwritten. It reports whether the first was known to be damaged.
func (d *disk) markDamage(s span, damaged bool) (known bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, known = d.damaged.covering(s.block)
	for ; s.count > 0; s = s.skip(1) {
		_, changed := d.cached(s.block)
		switch at, stored := d.index.Get(s.block); {
		case changed || stored == 0 || at.Seq != s.at.Seq || d.files.byNumber[at.File] != s.file:
		case !damaged:
			d.damaged.remove(blockRange{s.block, s.block + 1})
		case len(d.damaged) < maxDamagedRanges:
			d.damaged.add(blockRange{s.block, s.block + 1})
		}
	}
	d.anyDamage.Store(len(d.damaged) > 0)
	return known
}

// reportDamage records that the first block of s failed its check.
func (d *disk) reportDamage(s span) error {
	s.count = 1
	d.traffic.damagedReads.Add(1)
	err := fmt.Errorf("%w: %s; overwrite them, or restore them from a backup", ErrDamaged, d.locate(s))
	if !d.markDamage(s, true) {
		d.logger.Error("a block failed its checksum", "error", err)
	}
	return err
}

// reportFailure records that the store would not read s, unless it reads nothing just now.
func (d *disk) reportFailure(s span, cause error) error {
	if d.moved(s.file) {
		return errMoved
	}
	err := fmt.Errorf("read %s: %w", d.locate(s), cause)
	if store.IsOutage(cause) {
		outageWarnings.Do(func() { d.logger.Warn("cannot read from the store just now", "error", err) })
		return err
	}
	d.traffic.damagedReads.Add(int64(s.count))
	if !d.markDamage(s, true) {
		d.logger.Error("the store failed a read", "error", err)
	}
	return err
}

func (d *disk) locate(s span) string {
	file := s.file.Name()
	if s.file.base != nil {
		file += " of " + s.file.base.Volume
	}
	return fmt.Sprintf("%d bytes at offset %d (file %s)", offsetOf(s.count), offsetOf(s.block), file)
}
