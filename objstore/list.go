package objstore

import (
	"context"
	"math"
	"strings"

	"github.com/tidwall/btree"
)

const maxPageItems = 1000

// cursor walks a tree that is ordered by key.
type cursor struct {
	iter btree.IterG[*record]
	// first is the order that sorts before every other of its key.
	first uint64
	at    *record // nil at the end
}

func (c *cursor) load(ok bool) {
	if c.at = nil; ok {
		c.at = c.iter.Item()
	}
}

func (c *cursor) next() { c.load(c.iter.Next()) }

func (c *cursor) seek(key string, order uint64) {
	c.load(c.iter.Seek(&record{key: key, order: order}))
}

// skipKey moves past all records of the current key.
func (c *cursor) skipKey() {
	key := c.at.key
	if c.next(); c.at != nil && c.at.key == key {
		c.seek(key+"\x00", c.first)
	}
}

// skipPrefix moves past all keys that start with prefix.
func (c *cursor) skipPrefix(prefix string) {
	p := []byte(prefix)
	for len(p) > 0 && p[len(p)-1] == 0xff {
		p = p[:len(p)-1]
	}
	if c.at = nil; len(p) > 0 {
		p[len(p)-1]++
		c.seek(string(p), c.first)
	}
}

// start returns a cursor at the first record that q may list. Unless it is 0, resume is
// the least order, in the tree's sense, to list of the key q.After.
func start(records *tree, first uint64, q Query, resume uint64) *cursor {
	c := &cursor{iter: records.Iter(), first: first}
	switch {
	case q.After < q.Prefix:
		c.seek(q.Prefix, first)
	case resume != 0:
		c.seek(q.After, resume)
	default:
		c.seek(q.After+"\x00", first)
	}
	return c
}

// fillPage lists from c on. With latestOnly it takes each key's first record, unless
// that is a delete marker.
func fillPage[T any](c *cursor, q Query, latestOnly bool, item func(*record) T) (page Page[T]) {
	if q.Limit < 1 || q.Limit > maxPageItems {
		q.Limit = maxPageItems
	}
	for c.at != nil && strings.HasPrefix(c.at.key, q.Prefix) {
		var prefix string
		if i := strings.Index(c.at.key[len(q.Prefix):], q.Delimiter); i >= 0 && q.Delimiter != "" {
			prefix = c.at.key[:len(q.Prefix)+i+len(q.Delimiter)]
		}
		switch {
		case prefix != "" && prefix <= q.After:
			c.skipPrefix(prefix)
		case latestOnly && c.at.is(flagMarker):
			c.skipKey()
		case len(page.Items)+len(page.Prefixes) >= q.Limit:
			page.Truncated = true
			return page
		case prefix != "":
			page.Prefixes = append(page.Prefixes, prefix)
			c.skipPrefix(prefix)
		case latestOnly:
			page.Items = append(page.Items, item(c.at))
			c.skipKey()
		default:
			page.Items = append(page.Items, item(c.at))
			c.next()
		}
	}
	return page
}

// List gives each key's latest version, and ignores AfterID. A key whose latest version is
// a delete marker does not count, even for a common prefix.
func (b *Bucket) List(ctx context.Context, q Query) (Page[ObjectInfo], error) {
	if err := b.usable(ctx); err != nil {
		return Page[ObjectInfo]{}, err
	}
	c := start(b.index.Load().versions, math.MaxUint64, q, 0)
	return fillPage(c, q, true, func(r *record) ObjectInfo { return r.info(true) }), nil
}

// ListVersions gives all versions and delete markers, each key's newest first.
func (b *Bucket) ListVersions(ctx context.Context, q Query) (Page[ObjectInfo], error) {
	if err := b.usable(ctx); err != nil {
		return Page[ObjectInfo]{}, err
	}
	x, resume := b.index.Load(), max(q.AfterID, 1)-1
	if VersionID(q.AfterID) == NullVersion {
		if null, _ := x.find(q.After, NullVersion); null != nil {
			resume = null.order - 1
		}
	}
	newest, _ := x.find(q.After, Latest)
	key := q.After
	return fillPage(start(x.versions, math.MaxUint64, q, resume), q, false, func(r *record) ObjectInfo {
		if r.key != key {
			key, newest = r.key, r
		}
		return r.info(r == newest)
	}), nil
}

// ListUploads gives the unfinished uploads, each key's oldest first, without their Metadata.
func (b *Bucket) ListUploads(ctx context.Context, q Query) (Page[Upload], error) {
	if err := b.usable(ctx); err != nil {
		return Page[Upload]{}, err
	}
	var resume uint64
	if q.AfterID != 0 {
		resume = q.AfterID + 1
	}
	return fillPage(start(b.index.Load().uploads, 0, q, resume), q, false, (*record).upload), nil
}
