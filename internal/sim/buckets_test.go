package sim

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/varve-storage/varve/objstore"
)

const (
	deleteMarker = "a delete marker"
	maxVersions  = 3
)

var keys = []string{"k0", "k1", "k2", "k3"}

// body has the seed of its content as its ETag.
type body struct {
	io.Reader
	content string
	seed    [16]byte
}

func (b body) Size() int64 { return int64(len(b.content)) }

func (b body) Verify() (objstore.ETag, objstore.Checksum, error) {
	return objstore.ETag{MD5: b.seed}, objstore.Checksum{}, nil
}

func (c *client) newBody() body {
	limit := pick(c.rng, 10, 3000, 3000, 30000)
	if c.rng.IntN(40) == 0 {
		limit = 600 << 10 // several pieces
	}
	seed := c.newSeed()
	content := noise(seed, c.rng.IntN(limit))
	return body{strings.NewReader(content), content, seed}
}

func (c *client) bucketStep(name string) {
	if !c.get(name).exists() {
		info := objstore.BucketInfo{Name: name}
		if name == versionedBucket {
			info.Versioning = objstore.VersioningEnabled
		}
		c.change("create", state{name: holding("")}, func() error { return c.buckets.CreateBucket(background, info) })
		return
	}
	var b *objstore.Bucket
	n := c.rng.IntN(100)
	if !c.try("find "+name, func() (err error) {
		b, err = c.buckets.Bucket(background, name)
		return err
	}) {
		return
	}
	defer b.Release()
	switch {
	case n < 2:
		c.deleteBucket(b, name)
	case n < 12:
		c.read(name)
	default:
		var group sync.WaitGroup
		for _, i := range c.rng.Perm(len(keys))[:1+c.rng.IntN(3)] {
			other := c.fork()
			group.Go(func() { other.keyStep(b, name, keys[i]) })
		}
		group.Wait()
	}
}

// changeKey counts on a failed change's being seen, if at all, only after a crash.
func (c *client) changeKey(what, name string, to value, f func() error) bool {
	c.expect(name, to)
	ok := c.try(fmt.Sprint(what, " ", name, " ", to), f)
	if ok {
		c.durable(state{name: to})
	}
	return ok
}

func (c *client) keyStep(b *objstore.Bucket, bucket, key string) {
	name := bucket + "/" + key
	old := c.get(name)
	with := func(content string) []string {
		if bucket != versionedBucket {
			return []string{content}
		}
		return append([]string{content}, old.contents...)
	}
	switch n := c.rng.IntN(100); {
	case len(old.contents) >= maxVersions || (n < 15 && len(old.contents) > 0):
		c.deleteVersion(b, name, key, c.rng.IntN(len(old.contents)))
	case n < 25:
		to := value{parts: old.parts}
		if bucket == versionedBucket {
			to.contents = with(deleteMarker)
		}
		c.changeKey("delete", name, to, func() error {
			_, err := b.Delete(background, []objstore.Deletion{{Key: key}})
			return err
		})
	case n < 30 && len(old.contents) > 0 && old.contents[0] != deleteMarker:
		c.changeKey("tag", name, old, func() error {
			return b.Amend(background, key, objstore.Latest, func(o *objstore.Object) error {
				o.Tags = []objstore.Pair{{Name: c.newName()}}
				return nil
			})
		})
	case n < 65:
		in, attributes := c.newBody(), objstore.Attributes{ReducedRedundancy: c.rng.IntN(8) == 0}
		c.changeKey("put", name, value{with(in.content), old.parts}, func() error {
			_, err := b.Put(background, key, in, attributes, nil)
			return err
		})
	case old.parts == nil:
		c.changeKey("start an upload of", name, value{old.contents, []string{""}}, func() error {
			_, err := b.CreateUpload(background, objstore.Upload{Key: key})
			return err
		})
	case n < 68:
		c.changeKey("abort the upload of", name, value{contents: old.contents}, onUpload(b, key, func(id objstore.UploadID) error {
			return b.AbortUpload(background, key, id)
		}))
	case n < 80 && len(old.parts) > 1:
		c.changeKey("complete", name, value{contents: with(strings.Join(old.parts, ""))}, onUpload(b, key, func(id objstore.UploadID) error {
			parts, err := b.Parts(background, key, id)
			if err == nil {
				_, err = b.CompleteUpload(background, key, id, objstore.Completion{Parts: parts})
			}
			return err
		}))
	default:
		in, number := c.newBody(), 1+c.rng.IntN(min(len(old.parts), 3))
		parts := slices.Replace(slices.Clone(old.parts), number, min(number+1, len(old.parts)), in.content)
		c.changeKey("put a part of", name, value{old.contents, parts}, onUpload(b, key, func(id objstore.UploadID) error {
			_, err := b.PutPart(background, key, id, number, in)
			return err
		}))
	}
}

func onUpload(b *objstore.Bucket, key string, f func(objstore.UploadID) error) func() error {
	return func() error {
		page, err := b.ListUploads(background, queryOf(key))
		if err != nil {
			return err
		} else if len(page.Items) != 1 {
			return fmt.Errorf("it has %d uploads", len(page.Items))
		}
		return f(page.Items[0].ID)
	}
}

func (c *client) deleteVersion(b *objstore.Bucket, name, key string, i int) bool {
	old := c.get(name)
	return c.changeKey("delete a version of", name, value{slices.Delete(slices.Clone(old.contents), i, i+1), old.parts}, func() error {
		page, err := b.ListVersions(background, queryOf(key))
		if err != nil {
			return err
		} else if len(page.Items) != len(old.contents) {
			return fmt.Errorf("it has %d versions", len(page.Items))
		}
		_, err = b.Delete(background, []objstore.Deletion{{Key: key, Version: page.Items[i].Version}})
		return err
	})
}

func (c *client) deleteBucket(b *objstore.Bucket, name string) {
	gone := state{name: {}}
	for _, key := range keys {
		for full := name + "/" + key; len(c.get(full).contents) > 0; {
			if !c.deleteVersion(b, full, key, 0) {
				return
			}
		}
		gone[name+"/"+key] = value{}
	}
	c.change("delete", gone, func() error { return c.buckets.DeleteBucket(background, name) })
}
