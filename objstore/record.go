package objstore

import (
	"fmt"
	"time"
	"unique"

	"github.com/varve-storage/varve/datafile"
)

// pieceIndexBits is the part of a piece's address that counts within its blob.
const pieceIndexBits = 16

func pieceAddress(id uint64, index int64) uint64 { return id<<pieceIndexBits | uint64(index) }

type kind uint8

const (
	kindVersion kind = iota + 1
	kindUpload
	kindPart
)

type flags uint8

const (
	flagNull flags = 1 << iota
	flagMarker
	flagReduced

	knownFlags = flagNull | flagMarker | flagReduced
)

func flagIf(set bool, f flags) flags {
	if set {
		return f
	}
	return 0
}

// record is a version, an upload or a part. Once it is committed only place
// changes. It is laid out to fit 112 bytes, as every object has one in memory.
type record struct {
	key string
	id  uint64 // of its note
	// order is the ID of the first note of a version, which Amend replaces. For an
	// upload and its parts it is the upload's ID.
	order    uint64
	size     int64
	blob     uint64 // the content, if that is one blob
	modified int64
	owner    unique.Handle[string]
	rare     *rareFields
	// place is guarded by liveMap.mu. Its file has the note; the rest locates the
	// details, if there are any.
	place     extent
	noteUnits uint16 // the StoredBytes of its note, over noteUnitBytes
	etag      ETag
	number    uint16 // of a part
	kind      kind
	flags     flags
}

// rareFields are those that a version made by Put does without.
type rareFields struct {
	segments []segment // the content, if that is several blobs
	checksum Checksum  // of an upload or a part
}

// segment is a blob, which is never empty.
type segment struct {
	blob uint64
	size int64
}

// noteUnitBytes divides the StoredBytes of any note. The longest, with a segment for
// each of maxParts, has under 10,000 units.
const noteUnitBytes = 32

func noteUnits(note datafile.Run) uint16 { return uint16(note.StoredBytes() / noteUnitBytes) }

func (r *record) noteBytes() int64 { return int64(r.noteUnits) * noteUnitBytes }

func (r *record) is(f flags) bool { return r.flags&f != 0 }

func (r *record) segments() []segment {
	switch {
	case r.blob != 0:
		return []segment{{r.blob, r.size}}
	case r.rare != nil:
		return r.rare.segments
	}
	return nil
}

// setContent is for a record that has none yet.
func (r *record) setContent(segments []segment, checksum Checksum) {
	for _, s := range segments {
		r.size += s.size
	}
	if len(segments) == 1 {
		r.blob, segments = segments[0].blob, nil
	}
	if len(segments) > 0 || !sameChecksum(checksum, Checksum{}) {
		r.rare = &rareFields{segments, checksum}
	}
}

func (r *record) checksum() Checksum {
	if r.rare == nil {
		return Checksum{}
	}
	return r.rare.checksum
}

func (r *record) time() time.Time { return time.Unix(0, r.modified).UTC() }

func (r *record) version() VersionID {
	if r.is(flagNull) {
		return NullVersion
	}
	return VersionID(r.order)
}

func (r *record) info(latest bool) ObjectInfo {
	return ObjectInfo{
		Key: r.key, Version: r.version(), Size: r.size, ETag: r.etag, Modified: r.time(), Owner: r.owner.Value(),
		ReducedRedundancy: r.is(flagReduced), DeleteMarker: r.is(flagMarker), IsLatest: latest,
	}
}

func (r *record) upload() Upload {
	return Upload{
		Key: r.key, ID: UploadID(r.order), Initiated: r.time(), Checksum: r.checksum(),
		Attributes: Attributes{Owner: r.owner.Value(), ReducedRedundancy: r.is(flagReduced)},
	}
}

func (r *record) part() Part {
	return Part{Number: int(r.number), Size: r.size, ETag: r.etag, Checksum: r.checksum(), Modified: r.time()}
}

func (r *record) encode(e *encoder) {
	e.number(uint64(r.kind))
	e.number(uint64(r.flags))
	e.text(r.key)
	e.number(r.order)
	e.number(uint64(r.number))
	e.number(uint64(r.modified))
	e.text(r.owner.Value())
	e.etag(r.etag)
	encodeList(e, r.segments(), func(s segment) {
		e.number(s.blob)
		e.number(uint64(s.size))
	})
	e.checksum(r.checksum())
}

func decodeRecord(note datafile.Run) (*record, error) {
	d := decoder{rest: note.Note}
	k, f := d.number(), d.number()
	if k < uint64(kindVersion) || k > uint64(kindPart) || f&^uint64(knownFlags) != 0 {
		return nil, fmt.Errorf("a note has kind %d and flags %#x: %w", k, f, datafile.ErrUnsupported)
	}
	r := &record{
		id: note.Address, noteUnits: noteUnits(note), kind: kind(k), flags: flags(f),
		key: d.text(), order: d.number(), number: uint16(d.number()), modified: int64(d.number()),
		owner: unique.Make(d.text()), etag: d.etag(),
	}
	segments := decodeList(&d, func() segment { return segment{d.number(), int64(d.number())} })
	r.setContent(segments, d.checksum())
	return r, d.end()
}

// tombstoneRun is the note that ends the record with that ID.
func tombstoneRun(id uint64) datafile.Run { return datafile.Run{Kind: datafile.Note, Address: id} }

var tombstoneBytes = tombstoneRun(0).StoredBytes()

func isTombstone(run datafile.Run) bool { return run.Kind == datafile.Note && run.Count == 0 }

func pieceRun(address uint64, length int) datafile.Run {
	return datafile.Run{Kind: datafile.Piece, Address: address, Count: uint64(length)}
}

// isDetailsOf reports whether a run has the details of the note with that ID.
func isDetailsOf(run datafile.Run, id uint64) bool {
	return run.Kind == datafile.Piece && run.Address == pieceAddress(id, 0)
}
