package objstore

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"github.com/varve-storage/varve/datafile"
)

type tree = btree.BTreeG[*record]

// index is the records that count at one moment. One that readers can see never
// changes, so they need no lock.
type index struct {
	versions *tree // each key's newest first
	uploads  *tree // each key's oldest first
	parts    *tree // by upload and number

	objects   int64 // versions that are not delete markers
	liveBytes int64 // of content
}

func newIndex() *index {
	newestFirst := func(a, b *record) bool {
		c := strings.Compare(a.key, b.key)
		return c < 0 || (c == 0 && a.order > b.order)
	}
	oldestFirst := func(a, b *record) bool {
		c := strings.Compare(a.key, b.key)
		return c < 0 || (c == 0 && a.order < b.order)
	}
	byNumber := func(a, b *record) bool { return a.order < b.order || (a.order == b.order && a.number < b.number) }
	// Each commit copies the nodes that it changes, so they are half the usual size.
	options := btree.Options{NoLocks: true, Degree: 16}
	return &index{
		versions: btree.NewBTreeGOptions(newestFirst, options),
		uploads:  btree.NewBTreeGOptions(oldestFirst, options),
		parts:    btree.NewBTreeGOptions(byNumber, options),
	}
}

// clone shares all nodes until they are written. Calls must not overlap.
func (x *index) clone() *index {
	return &index{x.versions.Copy(), x.uploads.Copy(), x.parts.Copy(), x.objects, x.liveBytes}
}

func (x *index) tree(k kind) *tree {
	switch k {
	case kindUpload:
		return x.uploads
	case kindPart:
		return x.parts
	default:
		return x.versions
	}
}

// keyed repeats a record's key, so that sorting need not fetch the record.
type keyed struct {
	key    string
	record *record
}

// buildIndex sorts first, as inserting in any other order misses the cache at each level.
func buildIndex(records []keyed) (*index, error) {
	slices.SortFunc(records, func(a, b keyed) int { return strings.Compare(a.key, b.key) })
	x := newIndex()
	for _, k := range records {
		x.count(k.record, 1)
		if _, twice := x.tree(k.record.kind).Load(k.record); twice {
			return nil, fmt.Errorf("%w: key %q has two records of one version", datafile.ErrDamaged, k.key)
		}
	}
	return x, nil
}

func (x *index) add(r *record) {
	x.count(r, 1)
	x.tree(r.kind).Set(r)
}

func (x *index) remove(r *record) {
	x.count(r, -1)
	x.tree(r.kind).Delete(r)
}

func (x *index) count(r *record, sign int64) {
	if x.liveBytes += sign * r.size; r.kind == kindVersion && !r.is(flagMarker) {
		x.objects += sign
	}
}

// current returns the record that has the place of like in the order, or nil.
func (x *index) current(like *record) *record {
	r, _ := x.tree(like.kind).Get(like)
	return r
}

// probes holds records to search with. As garbage they would leave holes among the
// records that stay.
var probes = sync.Pool{New: func() any { return new(record) }}

// find returns a version, or nil.
func (x *index) find(key string, version VersionID) (found *record, latest bool) {
	probe := probes.Get().(*record)
	defer probes.Put(probe)
	probe.key, probe.order, latest = key, math.MaxUint64, true
	x.versions.Ascend(probe, func(r *record) bool {
		switch {
		case r.key != key:
		case version == Latest || version == r.version():
			found = r
		case version == NullVersion:
			latest = false
			return true
		default:
			if r, _ = x.versions.Get(&record{key: key, order: uint64(version)}); r != nil && !r.is(flagNull) {
				found, latest = r, false
			}
		}
		return false
	})
	return found, latest
}

// allows asks a condition about a version.
func (x *index) allows(condition Condition, key string, version VersionID) error {
	if condition == nil {
		return nil
	}
	if r, latest := x.find(key, version); r != nil {
		return condition(new(r.info(latest)))
	}
	return condition(nil)
}

func (x *index) upload(key string, id UploadID) (*record, error) {
	if r, ok := x.uploads.Get(&record{key: key, order: uint64(id)}); ok {
		return r, nil
	}
	return nil, ErrNoSuchUpload
}

func (x *index) partsOf(upload *record) (parts []*record) {
	x.parts.Ascend(&record{order: upload.order}, func(r *record) bool {
		if r.order == upload.order {
			parts = append(parts, r)
		}
		return r.order == upload.order
	})
	return parts
}
