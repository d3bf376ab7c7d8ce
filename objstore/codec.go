package objstore

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/varve-storage/varve/datafile"
)

var errMalformed = fmt.Errorf("%w: a record is malformed", datafile.ErrDamaged)

// encoder builds a sequence of varints and of strings that follow their length.
type encoder []byte

func (e *encoder) number(n uint64) { *e = binary.AppendUvarint(*e, n) }

func (e *encoder) text(s string) {
	e.number(uint64(len(s)))
	*e = append(*e, s...)
}

func (e *encoder) flag(set bool) {
	if *e = append(*e, 0); set {
		(*e)[len(*e)-1] = 1
	}
}

func (e *encoder) etag(tag ETag) {
	*e = append(*e, tag.MD5[:]...)
	e.number(uint64(tag.Parts))
}

func (e *encoder) checksum(c Checksum) {
	e.text(c.Algorithm)
	e.flag(c.Composite)
	e.text(string(c.Sum))
}

func encodeList[T any](e *encoder, items []T, encode func(T)) {
	e.number(uint64(len(items)))
	for _, item := range items {
		encode(item)
	}
}

// decoder reads what an encoder built. After a failure it gives zero values.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) take(n uint64) []byte {
	if d.failed = d.failed || n > uint64(len(d.rest)); d.failed {
		return nil
	}
	p := d.rest[:n]
	d.rest = d.rest[n:]
	return p
}

func (d *decoder) number() uint64 {
	n, length := binary.Uvarint(d.rest)
	if d.failed = d.failed || length <= 0; d.failed {
		return 0
	}
	d.rest = d.rest[length:]
	return n
}

func (d *decoder) text() string { return string(d.take(d.number())) }

func (d *decoder) flag() bool { return d.number() != 0 }

func (d *decoder) etag() (tag ETag) {
	copy(tag.MD5[:], d.take(uint64(len(tag.MD5))))
	tag.Parts = uint16(d.number())
	return tag
}

func (d *decoder) checksum() Checksum {
	c := Checksum{Algorithm: d.text(), Composite: d.flag()}
	if sum := d.take(d.number()); len(sum) > 0 {
		c.Sum = slices.Clone(sum)
	}
	return c
}

func decodeList[T any](d *decoder, decode func() T) (items []T) {
	for n := d.number(); n > 0 && !d.failed; n-- {
		items = append(items, decode())
	}
	return items
}

func (d *decoder) end() error {
	if d.failed || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}
