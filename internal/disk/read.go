package disk

import (
	"cmp"
	"errors"
	"io"
	"sync"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/readcache"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/writecache"
)

const (
	// fetchBlocks is the most that one store read brings.
	fetchBlocks = 64
	// maxWarmBlocks is the longest read that may be cached though the operating
	// system had it: for longer ones the copy costs more than a hit saves.
	maxWarmBlocks = 4
	// maxAttempts bounds how often a request starts again because its data has moved.
	maxAttempts = 100
)

var fetchBuffers = sync.Pool{New: func() any { return new([fetchBlocks * datafile.BlockRecordBytes]byte) }}

// span is consecutive blocks whose records are consecutive in one file.
type span struct {
	file         *storedFile
	at           dirindex.Location
	block, count uint64
}

func (s span) skip(n uint64) span { return span{s.file, s.at.Skip(n), s.block + n, s.count - n} }

func (s span) key() readcache.Key { return readcache.Key{File: s.file.cacheID, Offset: s.at.Offset} }

// Read fills p, which is not empty and at most PieceBytes long, as of one instant. Unless wait is
// set, it returns writecache.ErrWouldWait where it would have to wait for the store.
func (d *Disk) Read(p []byte, off int64, wait bool) error {
	for attempt := 1; ; attempt++ {
		if err := d.readOnce(p, off, wait); err == nil || !errors.Is(err, errMoved) || attempt == maxAttempts {
			return err
		}
	}
}

func (d *Disk) readOnce(p []byte, off int64, wait bool) error {
	cached := d.lock()
	if cached.Closed() {
		d.unlock(cached)
		return ErrClosed
	}
	first, end := blocks.Of(off, int64(len(p)))
	spans, hits := d.index.plan(make([]span, 0, 4), cached, first, end, p, off)
	d.noteRead(off, int64(len(p)))
	d.unlock(cached)
	for _, s := range spans {
		if err := d.load(s, p, off, wait); err != nil {
			return err
		}
	}
	if hits > 0 {
		d.traffic.WriteCacheHits.Add(hits)
	}
	d.traffic.ReadBytes.Add(int64(len(p)))
	return nil
}

// plan appends the spans of [first, end) that only the store has. It fills in the
// rest of p, which lies at off, unless p is nil. The caller holds x.mu.
func (x *index) plan(spans []span, cached writecache.Overlay, first, end uint64, p []byte, off int64) (_ []span, hits int64) {
	var at dirindex.Location
	var stored uint64 // blocks left in the index's run at at
	for block := first; block < end; block++ {
		if stored > 1 {
			at, stored = at.Skip(1), stored-1
		} else {
			at, stored = x.Get(block)
		}
		page, changed := cached.Lookup(block)
		last := len(spans) - 1
		switch {
		case (changed || stored == 0) && p == nil:
		case page != nil:
			part, within := blocks.Overlap(p, off, block)
			copy(part, page[within:])
			hits++
		case changed || stored == 0:
			part, _ := blocks.Overlap(p, off, block)
			clear(part)
		case last >= 0 && spans[last].block+spans[last].count == block && spans[last].at.Skip(spans[last].count) == at:
			spans[last].count++
		default:
			spans = append(spans, span{file: x.files.byNumber[at.File], at: at, block: block, count: 1})
		}
	}
	return spans, hits
}

// load copies a span into p, which lies at off, from the read cache or the store.
// If p is nil it only fills the cache.
func (d *Disk) load(s span, p []byte, off int64, wait bool) error {
	for s.count > 0 {
		var part []byte
		var within int64
		if p != nil {
			part, within = blocks.Overlap(p, off, s.block)
		}
		if d.shared.ReadCache.Get(s.key(), part, within) {
			if p != nil {
				d.traffic.ReadCacheHits.Add(1)
			}
			s = s.skip(1)
			continue
		}
		piece := s
		piece.count = min(s.count, fetchBlocks)
		if err := d.fetch(piece, p, off, wait); err != nil {
			return err
		}
		s = s.skip(piece.count)
	}
	return nil
}

// fetch is load with one read from the store.
func (d *Disk) fetch(s span, p []byte, off int64, wait bool) error {
	if d.scatter(s, p, off) {
		return nil
	}
	err := d.fetchFrom(true, s, p, off, wait)
	if wait && errors.Is(err, writecache.ErrWouldWait) {
		err = d.fetchFrom(false, s, p, off, wait)
	}
	return err
}

// readRecords reads a span's records. A bad sector counts as damage only if the span is one
// block, since otherwise it is not known which block it spoils.
func (s span) readRecords(records []byte) (int, error) {
	if s.count == 1 {
		return s.file.ReadAt(s.file.Reader, records, s.at.Offset)
	}
	return s.file.Reader.ReadAt(records, s.at.Offset)
}

// fetchEach fetches a span a block at a time, to find those that lie on a bad sector.
func (d *Disk) fetchEach(s span, p []byte, off int64) (damage error) {
	for ; s.count > 0; s = s.skip(1) {
		err := d.fetchFrom(false, span{s.file, s.at, s.block, 1}, p, off, true)
		if err != nil && !errors.Is(err, datafile.ErrDamaged) {
			return err
		}
		damage = cmp.Or(damage, err)
	}
	return damage
}

// fetchFrom reads and verifies a span. If cache is set it first tries the operating system's
// cache. Damage there gives writecache.ErrWouldWait, as another replica may be sound.
func (d *Disk) fetchFrom(cache bool, s span, p []byte, off int64, wait bool) error {
	buffer := fetchBuffers.Get().(*[fetchBlocks * datafile.BlockRecordBytes]byte)
	defer fetchBuffers.Put(buffer)
	records := buffer[:s.count*datafile.BlockRecordBytes]
	warm := cache && s.file.Reader.TryReadAt(records, s.at.Offset)
	if !warm {
		d.noteColdRead()
		if !wait {
			return writecache.ErrWouldWait
		}
		n, err := s.readRecords(records)
		switch {
		case n == len(records) || errors.Is(err, io.EOF):
		case s.count > 1 && errors.Is(err, store.ErrUnreadable):
			return d.fetchEach(s, p, off)
		default:
			return d.reportFailure(s, err)
		}
		clear(records[n:]) // what was cut off fails its checksum
	}
	if p == nil {
		d.traffic.ReadAheadBlocks.Add(int64(s.count))
	} else {
		d.traffic.ReadCacheMisses.Add(int64(s.count))
	}

	// What the operating system had enters the read cache only if it is in demand.
	keep := !warm || p == nil || (s.count <= maxWarmBlocks && d.shared.ReadCache.SeenLately(s.key()))
	var damage error
	whole := s
	for ; s.count > 0; s, records = s.skip(1), records[datafile.BlockRecordBytes:] {
		data, ok := s.file.Block(records, s.at.Offset, s.block, s.at.Seq)
		switch {
		case !ok && warm:
			return writecache.ErrWouldWait
		case !ok && damage == nil && d.moved(s.file):
			return errMoved
		case !ok:
			if err := d.reportDamage(s); damage == nil {
				damage = err
			}
			continue
		case p != nil:
			part, within := blocks.Overlap(p, off, s.block)
			copy(part, data[within:])
		}
		if keep {
			d.shared.ReadCache.Put(s.key(), data)
		}
	}
	if damage == nil && d.damage.readFailed.Load() {
		d.markDamage(whole, false)
	}
	return damage
}
