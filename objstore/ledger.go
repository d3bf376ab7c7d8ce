package objstore

import (
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// file is the account of one data file.
type file struct {
	*fileset.File
	runBytes, liveBytes int64
	buried              []uint64 // the IDs of its dead notes
}

// home is a stored batch. The extents in it share one, which keeps them small.
type home struct {
	file *file
	seq  uint64
}

// extent locates a piece.
type extent struct {
	*home
	offset, length uint32
}

func (h *home) extent(run datafile.Run, offset int64) extent {
	return extent{h, uint32(offset), uint32(run.Count)}
}

func (e extent) storedBytes() int64 {
	if e.length == 0 {
		return 0
	}
	return pieceRun(0, int(e.length)).StoredBytes()
}

// end is the offset that follows the piece's record.
func (e extent) end() int64 { return int64(e.offset) + pieceRun(0, int(e.length)).RecordBytes() }

// grave is a dead note that is still stored, and where its kill is.
type grave struct{ note, kill *file }

// needsKill is false if both are in one file, since a rewrite drops them together.
func (g grave) needsKill() bool { return g.note != g.kill }

// ledger knows which of a bucket's stored runs are live, and where.
type ledger struct {
	// mu guards all, the accounts of the files and the places of the records. It is
	// held to replace Bucket.index, and never across I/O.
	mu    sync.Mutex
	files map[*fileset.File]*file
	// These are trees because a Go map never gives memory back.
	pieces btree.Map[uint64, extent] // of live blobs, by address
	graves btree.Map[uint64, grave]  // by the note's ID
	// shares counts the references to a record or a blob beyond the first, so most
	// have no entry. The first is the index's, or that of the blob's writer.
	shares map[uint64]int
	pins   map[uint64][]*pin // by blob
}

func newLedger() *ledger {
	return &ledger{files: map[*fileset.File]*file{}, shares: map[uint64]int{}, pins: map[uint64][]*pin{}}
}

func (l *ledger) file(f *fileset.File) *file {
	if l.files[f] == nil {
		l.files[f] = &file{File: f}
	}
	return l.files[f]
}

func (l *ledger) home(batch fileset.Stored) *home { return &home{l.file(batch.File), batch.Seq} }

func (l *ledger) addPiece(address uint64, e extent) {
	l.pieces.Set(address, e)
	e.file.liveBytes += e.storedBytes()
}

// placeNote says that a live record's note is in h.
func (r *record) placeNote(h *home) {
	r.place = extent{home: h}
	h.file.liveBytes += r.noteBytes()
}

// placeDetails follows placeNote.
func (r *record) placeDetails(e extent) {
	r.place = e
	e.file.liveBytes += e.storedBytes()
}

// kill ends a record whose kill is in f.
func (l *ledger) kill(r *record, f *file) {
	r.place.file.liveBytes -= r.noteBytes() + r.place.storedBytes()
	l.bury(r.id, grave{r.place.file, f})
	l.dropRecord(r)
}

func (l *ledger) bury(id uint64, g grave) {
	l.graves.Set(id, g)
	if g.note.buried = append(g.note.buried, id); g.needsKill() {
		g.kill.liveBytes += killBytes
	}
}

// drop gives up a reference, and reports whether it was the last.
func (l *ledger) drop(id uint64) bool {
	n := l.shares[id]
	if l.shares[id] = n - 1; n <= 1 {
		delete(l.shares, id)
	}
	return n == 0
}

func (l *ledger) dropRecord(r *record) (last bool) {
	if last = l.drop(r.id); last {
		for _, s := range r.segments() {
			l.dropBlob(s.blob)
		}
	}
	return last
}

func (l *ledger) dropBlob(blob uint64) (last bool) {
	if !l.drop(blob) {
		return false
	}
	for _, p := range l.pins[blob] {
		p.orphaned = true
	}
	l.dropPieces(blob, pieceAddress(blob, 0), pieceAddress(blob+1, 0))
	return true
}

// dropPieces ends those of a dead blob, from one address up to another, that no pin keeps.
func (l *ledger) dropPieces(blob, from, to uint64) {
	var addresses []uint64
	pins := l.pins[blob]
	l.pieces.Ascend(from, func(address uint64, _ extent) bool {
		if address < to && !slices.ContainsFunc(pins, func(p *pin) bool { return p.from <= address && address < p.to }) {
			addresses = append(addresses, address)
		}
		return address < to
	})
	for _, address := range addresses {
		e, _ := l.pieces.Delete(address)
		e.file.liveBytes -= e.storedBytes()
	}
}

// releaseRecord gives up a reader's reference.
func (b *Bucket) releaseRecord(r *record) {
	b.ledger.mu.Lock()
	defer b.ledger.mu.Unlock()
	if b.ledger.dropRecord(r) {
		b.touch()
	}
}

// releaseBlob gives up a writer's reference.
func (b *Bucket) releaseBlob(blob uint64) {
	b.ledger.mu.Lock()
	defer b.ledger.mu.Unlock()
	if b.ledger.dropBlob(blob) {
		b.touch()
	}
}
