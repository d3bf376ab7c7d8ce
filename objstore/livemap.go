package objstore

import (
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// file counts how much of one data file is live.
type file struct {
	*fileset.File
	runBytes, liveBytes int64
	deadIDs             []uint64 // the IDs of its dead notes
}

// batchLocation says where a batch is stored. The extents in a batch share one, which
// keeps them small.
type batchLocation struct {
	file *file
	seq  uint64
}

// extent locates a piece.
type extent struct {
	*batchLocation
	offset, length uint32
}

func (at *batchLocation) extent(run datafile.Run, offset int64) extent {
	return extent{at, uint32(offset), uint32(run.Count)}
}

func (e extent) storedBytes() int64 {
	if e.length == 0 {
		return 0
	}
	return pieceRun(0, int(e.length)).StoredBytes()
}

// end is the offset that follows the piece's record.
func (e extent) end() int64 { return int64(e.offset) + pieceRun(0, int(e.length)).RecordBytes() }

// deadNote is the note of a removed record that is still stored. It names the note's file
// and the tombstone's, because the tombstone must be kept for as long as the note is.
type deadNote struct{ note, tombstone *file }

// needsTombstone is false if both are in one file, since a rewrite drops them together.
func (d deadNote) needsTombstone() bool { return d.note != d.tombstone }

// liveMap knows which of a bucket's stored runs are live, and where.
type liveMap struct {
	// mu guards all, the counts of the files and the places of the records. It is
	// held to replace Bucket.index, and never across I/O.
	mu    sync.Mutex
	files map[*fileset.File]*file
	// These are trees because a Go map never gives memory back.
	pieces    btree.Map[uint64, extent]   // of live blobs, by address
	deadNotes btree.Map[uint64, deadNote] // by the note's ID
	// extraRefs counts the references to a record or a blob beyond the first, so most
	// are not in it. The first is the index's, or that of the blob's writer.
	extraRefs map[uint64]int
	pins      map[uint64][]*pin // by blob
}

func newLiveMap() *liveMap {
	return &liveMap{files: map[*fileset.File]*file{}, extraRefs: map[uint64]int{}, pins: map[uint64][]*pin{}}
}

func (l *liveMap) file(f *fileset.File) *file {
	if l.files[f] == nil {
		l.files[f] = &file{File: f}
	}
	return l.files[f]
}

func (l *liveMap) locate(batch fileset.Stored) *batchLocation {
	return &batchLocation{l.file(batch.File), batch.Seq}
}

func (l *liveMap) addPiece(address uint64, e extent) {
	l.pieces.Set(address, e)
	e.file.liveBytes += e.storedBytes()
}

// placeNote records which batch has a live record's note.
func (r *record) placeNote(at *batchLocation) {
	r.place = extent{batchLocation: at}
	at.file.liveBytes += r.noteBytes()
}

// placeDetails follows placeNote.
func (r *record) placeDetails(e extent) {
	r.place = e
	e.file.liveBytes += e.storedBytes()
}

// remove ends a record whose tombstone is in f.
func (l *liveMap) remove(r *record, f *file) {
	r.place.file.liveBytes -= r.noteBytes() + r.place.storedBytes()
	l.markDead(r.id, deadNote{r.place.file, f})
	l.dropRecord(r)
}

func (l *liveMap) markDead(id uint64, d deadNote) {
	l.deadNotes.Set(id, d)
	if d.note.deadIDs = append(d.note.deadIDs, id); d.needsTombstone() {
		d.tombstone.liveBytes += tombstoneBytes
	}
}

// drop gives up a reference, and reports whether it was the last.
func (l *liveMap) drop(id uint64) bool {
	n := l.extraRefs[id]
	if l.extraRefs[id] = n - 1; n <= 1 {
		delete(l.extraRefs, id)
	}
	return n == 0
}

func (l *liveMap) dropRecord(r *record) {
	if l.drop(r.id) {
		for _, s := range r.segments() {
			l.dropBlob(s.blob)
		}
	}
}

func (l *liveMap) dropBlob(blob uint64) {
	if !l.drop(blob) {
		return
	}
	for _, p := range l.pins[blob] {
		p.orphaned = true
	}
	l.dropPieces(blob, pieceAddress(blob, 0), pieceAddress(blob+1, 0))
}

// dropPieces ends those of a dead blob, from one address up to another, that no pin keeps.
func (l *liveMap) dropPieces(blob, from, to uint64) {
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
func (b *bucket) releaseRecord(r *record) {
	b.live.mu.Lock()
	defer b.live.mu.Unlock()
	b.live.dropRecord(r)
}

// releaseBlob gives up a writer's reference.
func (b *bucket) releaseBlob(blob uint64) {
	b.live.mu.Lock()
	defer b.live.mu.Unlock()
	b.live.dropBlob(blob)
}
