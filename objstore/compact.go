package objstore

import (
	"context"
	"slices"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// compactable is a bucket as its compactor sees it.
type compactable struct {
	*bucket
	reported uint64 // the last blob that Damaged logged
}

// Review has nothing to do: the live map is always up to date.
func (*compactable) Review(context.Context, bool) error { return nil }

func (c *compactable) Seal() { c.finishFiles() }

func (c *compactable) Dead(stored *fileset.File) (bytes int64, empty bool) {
	c.live.mu.Lock()
	defer c.live.mu.Unlock()
	f := c.live.files[stored]
	if f == nil { // its first commit is not yet published
		return 0, false
	}
	return f.runBytes - f.liveBytes, f.liveBytes == 0
}

func (c *compactable) Live(batch fileset.Stored) (runs []datafile.Placed) {
	l := c.live
	l.mu.Lock()
	defer l.mu.Unlock()
	var liveNote uint64
	for run, offset := range batch.Runs() {
		var live bool
		switch {
		case isTombstone(run):
			d, dead := l.deadNotes.Get(run.Address)
			live = dead && d.needsTombstone()
		case run.Kind == datafile.Note:
			if _, dead := l.deadNotes.Get(run.Address); !dead {
				live, liveNote = true, run.Address
			}
		case isDetailsOf(run, liveNote):
			live = true
		default:
			_, live = l.pieces.Get(run.Address)
		}
		if live {
			runs = append(runs, datafile.Placed{Run: run, Offset: offset})
		}
	}
	return runs
}

// Damaged looks through the whole index for the key, since nothing else needs to
// find a record by its content.
func (c *compactable) Damaged(batch fileset.Stored, run datafile.Run) {
	id := run.Address >> pieceIndexBits
	if id == c.reported {
		return
	}
	c.reported = id
	report := func(r *record) bool {
		found := r.id == id || slices.ContainsFunc(r.segments(), func(s segment) bool { return s.blob == id })
		if found {
			c.logDamage(r, "compaction found a bad record in file "+batch.File.Name())
		}
		return !found
	}
	for note := range batch.Runs() { // a packed object's note is close by
		if note.Kind == datafile.Note && !isTombstone(note) {
			if r, err := decodeRecord(note); err == nil && !report(r) {
				return
			}
		}
	}
	x := c.index.Load()
	for _, records := range []*tree{x.versions, x.uploads, x.parts} {
		records.Scan(report)
	}
}

func (c *compactable) Moved(old []*fileset.File, moves []compaction.Move) {
	for _, m := range moves {
		c.follow(m.To)
	}
	for _, f := range old {
		c.forget(f)
	}
}

// follow points what is still live of a batch at its copy.
func (c *compactable) follow(batch fileset.Stored) {
	l := c.live
	l.mu.Lock()
	defer l.mu.Unlock()
	at, x := l.locate(batch), c.index.Load()
	f := at.file
	var last *record
	for run, offset := range batch.Runs() {
		f.runBytes += run.StoredBytes()
		switch {
		case isTombstone(run):
			d, _ := l.deadNotes.Get(run.Address)
			l.deadNotes.Set(run.Address, deadNote{d.note, f})
			f.liveBytes += tombstoneBytes
		case run.Kind == datafile.Note:
			if d, dead := l.deadNotes.Get(run.Address); dead { // it died while it was copied
				l.deadNotes.Set(run.Address, deadNote{f, d.tombstone})
				f.deadIDs = append(f.deadIDs, run.Address)
			} else if like, err := decodeRecord(run); err == nil { // as it was when the bucket was opened
				last = x.current(like)
				last.placeNote(at)
			}
		case last != nil && isDetailsOf(run, last.id):
			last.placeDetails(at.extent(run, offset))
		default:
			if _, live := l.pieces.Get(run.Address); live {
				l.addPiece(run.Address, at.extent(run, offset))
			}
		}
	}
}

// forget lets go of the tombstones that hid notes in a file. That is safe before the file
// is removed: no later manifest, such as one without those tombstones, can list it.
func (c *compactable) forget(stored *fileset.File) {
	l := c.live
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.file(stored)
	for _, id := range f.deadIDs {
		if d, _ := l.deadNotes.Get(id); d.note == f {
			if l.deadNotes.Delete(id); d.needsTombstone() {
				d.tombstone.liveBytes -= tombstoneBytes
			}
		}
	}
	delete(l.files, stored)
}
