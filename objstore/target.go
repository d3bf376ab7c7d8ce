package objstore

import (
	"context"
	"slices"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// target is a bucket as its compactor sees it.
type target struct {
	*Bucket
	reported uint64 // the last blob that Damaged logged
}

// Review has nothing to do: the ledger is always up to date.
func (*target) Review(context.Context, bool) error { return nil }

func (t *target) Seal() { t.finishFiles() }

func (t *target) Dead(stored *fileset.File) (bytes int64, empty bool) {
	t.ledger.mu.Lock()
	defer t.ledger.mu.Unlock()
	f := t.ledger.files[stored]
	if f == nil { // its first commit is not yet published
		return 0, false
	}
	return f.runBytes - f.liveBytes, f.liveBytes == 0
}

func (t *target) Live(batch fileset.Stored) (runs []datafile.Placed) {
	l := t.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	var liveNote uint64
	for run, offset := range batch.Runs() {
		var live bool
		switch {
		case isKill(run):
			g, buried := l.graves.Get(run.Address)
			live = buried && g.needsKill()
		case run.Kind == datafile.Note:
			if _, buried := l.graves.Get(run.Address); !buried {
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
func (t *target) Damaged(batch fileset.Stored, run datafile.Run) {
	id := run.Address >> pieceIndexBits
	if id == t.reported {
		return
	}
	t.reported = id
	report := func(r *record) bool {
		found := r.id == id || slices.ContainsFunc(r.segments(), func(s segment) bool { return s.blob == id })
		if found {
			t.logDamage(r, "compaction found a bad record in file "+batch.File.Name())
		}
		return !found
	}
	for note := range batch.Runs() { // a packed object's note is close by
		if note.Kind == datafile.Note && !isKill(note) {
			if r, err := decodeRecord(note); err == nil && !report(r) {
				return
			}
		}
	}
	x := t.index.Load()
	for _, records := range []*tree{x.versions, x.uploads, x.parts} {
		records.Scan(report)
	}
}

func (t *target) Moved(old []*fileset.File, moves []compaction.Move) {
	for _, m := range moves {
		t.follow(m.To)
	}
	for _, f := range old {
		t.forget(f)
	}
	t.touch()
}

// follow points what is still live of a batch at its copy.
func (t *target) follow(batch fileset.Stored) {
	l := t.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	h, x := l.home(batch), t.index.Load()
	f := h.file
	var last *record
	for run, offset := range batch.Runs() {
		f.runBytes += run.StoredBytes()
		switch {
		case isKill(run):
			g, _ := l.graves.Get(run.Address)
			l.graves.Set(run.Address, grave{g.note, f})
			f.liveBytes += killBytes
		case run.Kind == datafile.Note:
			if g, buried := l.graves.Get(run.Address); buried { // it died while it was copied
				l.graves.Set(run.Address, grave{f, g.kill})
				f.buried = append(f.buried, run.Address)
			} else if like, err := decodeRecord(run); err == nil { // as it was when the bucket was opened
				last = x.current(like)
				last.placeNote(h)
			}
		case last != nil && isDetailsOf(run, last.id):
			last.placeDetails(h.extent(run, offset))
		default:
			if _, live := l.pieces.Get(run.Address); live {
				l.addPiece(run.Address, h.extent(run, offset))
			}
		}
	}
}

// forget lets go of the kills that hid notes in a file. That is safe before the file
// is removed: no later manifest, such as one without those kills, can list it.
func (t *target) forget(stored *fileset.File) {
	l := t.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.file(stored)
	for _, id := range f.buried {
		if g, _ := l.graves.Get(id); g.note == f {
			if l.graves.Delete(id); g.needsKill() {
				g.kill.liveBytes -= killBytes
			}
		}
	}
	delete(l.files, stored)
}
