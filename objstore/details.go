package objstore

import (
	"fmt"
	"io/fs"

	"github.com/varve-storage/varve/datafile"
)

// details is what the index has no room for. It is a piece that follows the note.
type details struct {
	Metadata
	checksum Checksum
	upload   UploadID
	parts    []Part
}

// encode returns nothing if there is nothing to say.
func (t details) encode() ([]byte, error) {
	if len(t.Headers)+len(t.Tags)+len(t.ACL)+len(t.parts) == 0 && t.upload == 0 && sameChecksum(t.checksum, Checksum{}) {
		return nil, nil
	}
	e := make(encoder, 0, 128)
	pair := func(p Pair) {
		e.text(p.Name)
		e.text(p.Value)
	}
	encodeList(&e, t.Headers, pair)
	encodeList(&e, t.Tags, pair)
	encodeList(&e, t.ACL, func(g Grant) {
		e.text(g.Grantee)
		e.flag(g.Group)
		e.text(g.Permission)
	})
	e.checksum(t.checksum)
	e.number(uint64(t.upload))
	encodeList(&e, t.parts, func(p Part) {
		e.number(uint64(p.Number))
		e.number(uint64(p.Size))
		e.etag(p.ETag)
		e.checksum(p.Checksum)
	})
	if len(e) > datafile.MaxPieceBytes {
		return nil, fmt.Errorf("%w: the metadata takes %d bytes, and the limit is %d", fs.ErrInvalid, len(e), datafile.MaxPieceBytes)
	}
	return e, nil
}

func decodeDetails(p []byte) (t details, err error) {
	if len(p) == 0 {
		return t, nil
	}
	d := decoder{rest: p}
	pair := func() Pair { return Pair{Name: d.text(), Value: d.text()} }
	t.Headers = decodeList(&d, pair)
	t.Tags = decodeList(&d, pair)
	t.ACL = decodeList(&d, func() Grant { return Grant{Grantee: d.text(), Group: d.flag(), Permission: d.text()} })
	t.checksum = d.checksum()
	t.upload = UploadID(d.number())
	t.parts = decodeList(&d, func() Part {
		return Part{Number: int(d.number()), Size: int64(d.number()), ETag: d.etag(), Checksum: d.checksum()}
	})
	return t, d.end()
}

func sameChecksum(a, b Checksum) bool {
	return a.Algorithm == b.Algorithm && a.Composite == b.Composite && string(a.Sum) == string(b.Sum)
}
