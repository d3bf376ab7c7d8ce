package objstore

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
	"github.com/varve-storage/varve/internal/store/local"
	"github.com/varve-storage/varve/internal/store/mem"
)

var modelKeys = []string{"a", "a\x00", "a/", "a//b", "a/b", "a/c/d", "a0", "b/\xff", "b\xff\xffc", "\xff\xff"}

type modelVersion struct {
	Object
	data []byte
}

type modelUpload struct {
	Upload
	parts  map[int]Part
	data   map[int][]byte
	active time.Time
}

// model makes random changes to a bucket, and to a plain copy of what it should hold.
type model struct {
	t      *testing.T
	rng    *rand.Rand
	bucket *Bucket

	versioning Versioning
	tags       []Pair
	versions   map[string][]modelVersion // newest first
	uploads    []*modelUpload            // oldest first
	lastID     uint64
}

func newModel(t *testing.T, rng *rand.Rand, b *Bucket) *model {
	return &model{t: t, rng: rng, bucket: b, versions: map[string][]modelVersion{}}
}

func pick[T any](m *model, from []T) T { return from[m.rng.IntN(len(from))] }

func (m *model) oneIn(n int) bool { return m.rng.IntN(n) == 0 }

// call repeats f while it meets injected faults, and checks its outcome.
func (m *model) call(want error, f func() error) bool {
	m.t.Helper()
	err := f()
	for tries := 0; errors.Is(err, errInjected) && tries < 200; tries++ {
		err = f()
	}
	wantError(m.t, err, want)
	return err == nil
}

func (m *model) data() []byte {
	sizes := []int{0, 1 + m.rng.IntN(tinyPieceBytes), tinyPieceBytes, 2 * tinyPieceBytes, m.rng.IntN(3000), m.rng.IntN(20_000)}
	return noise(m.rng.Uint64(), pick(m, sizes))
}

func (m *model) pairs() (pairs []Pair) {
	for range m.rng.IntN(3) {
		pairs = append(pairs, Pair{pick(m, modelKeys), string(noise(m.rng.Uint64(), m.rng.IntN(9)))})
	}
	return pairs
}

func (m *model) attributes() Attributes {
	return Attributes{pick(m, []string{"", "ann", "bo"}), m.oneIn(5), Metadata{Headers: m.pairs(), Tags: m.pairs()}}
}

func (m *model) newID(id uint64) {
	if id <= m.lastID {
		m.t.Fatalf("the ID %d came after %d", id, m.lastID)
	}
	m.lastID = id
}

func (m *model) index(key string, id VersionID) int {
	return slices.IndexFunc(m.versions[key], func(v modelVersion) bool { return id == Latest || v.Version == id })
}

func (m *model) someVersion(key string) VersionID {
	if len(m.versions[key]) > 0 && !m.oneIn(3) {
		return pick(m, m.versions[key]).Version
	}
	return pick(m, []VersionID{Latest, Latest, Latest, NullVersion, 1 << 40})
}

func (m *model) drop(key string, id VersionID) (marker bool) {
	i := m.index(key, id)
	if i >= 0 {
		marker = m.versions[key][i].DeleteMarker
		m.versions[key] = slices.Delete(m.versions[key], i, i+1)
	}
	return marker
}

func (m *model) add(v modelVersion) {
	if (v.Version == NullVersion) == (m.versioning == VersioningEnabled) {
		m.t.Fatalf("a new version has the ID %d with versioning %d", v.Version, m.versioning)
	} else if v.Version != NullVersion {
		m.newID(uint64(v.Version))
	}
	m.drop(v.Key, v.Version)
	m.versions[v.Key] = slices.Insert(m.versions[v.Key], 0, v)
}

func ifAbsent(e *ObjectInfo) error {
	if e != nil {
		return errRefused
	}
	return nil
}

// condition is sometimes ifAbsent. It returns what that should say.
func (m *model) condition(key string) (Condition, error) {
	if !m.oneIn(5) {
		return nil, nil
	}
	if len(m.versions[key]) > 0 {
		return ifAbsent, errRefused
	}
	return ifAbsent, nil
}

// bodies returns a maker of bodies that are sometimes cut or refused, and their error.
func (m *model) bodies(data []byte) (func() *body, error) {
	cut, refused := len(data) > 0 && m.oneIn(12), m.oneIn(12)
	var want error
	if cut || refused {
		want = errRefused
	}
	return func() *body {
		b := bodyOf(data)
		if cut {
			b.Reader = io.MultiReader(bytes.NewReader(data[:len(data)*2/3]), iotest.ErrReader(errRefused))
		} else if refused {
			b.refusal = errRefused
		}
		return b
	}, want
}

func (m *model) put() {
	key, data, a := pick(m, modelKeys), m.data(), m.attributes()
	condition, refusal := m.condition(key)
	makeBody, bad := m.bodies(data)
	var e ObjectInfo
	if m.call(cmp.Or(refusal, bad), func() (err error) {
		e, err = m.bucket.Put(background, key, makeBody(), a, condition)
		return err
	}) {
		b := bodyOf(data)
		e = ObjectInfo{Key: key, Version: e.Version, Size: b.size, ETag: b.etag, Modified: e.Modified, Owner: a.Owner, ReducedRedundancy: a.ReducedRedundancy}
		m.add(modelVersion{Object{ObjectInfo: e, Metadata: a.Metadata, Checksum: b.checksum}, data})
	}
}

func (m *model) delete() {
	var deletions []Deletion
	for range 1 + m.rng.IntN(3) {
		key := pick(m, modelKeys)
		deletions = append(deletions, Deletion{Key: key, Version: m.someVersion(key), Owner: "cy"})
	}
	var outcomes []Deleted
	m.call(nil, func() (err error) {
		outcomes, err = m.bucket.Delete(background, deletions)
		return err
	})
	for i, d := range deletions {
		want := Deleted{Version: d.Version}
		if d.Version == Latest && m.versioning != Unversioned {
			want = Deleted{DeleteMarker: true, Version: outcomes[i].Version}
			m.add(modelVersion{Object: Object{ObjectInfo: ObjectInfo{Key: d.Key, Version: want.Version, Owner: d.Owner, DeleteMarker: true}}})
		} else {
			want.DeleteMarker = m.drop(d.Key, d.Version)
		}
		if outcomes[i] != want {
			m.t.Fatalf("%+v gave %+v, want %+v", d, outcomes[i], want)
		}
	}
}

func (m *model) amend() {
	key, tags, acl := pick(m, modelKeys), m.pairs(), []Grant{{"ann", m.oneIn(2), "READ"}}
	id := m.someVersion(key)
	i := m.index(key, id)
	var want error
	switch {
	case i < 0 && id == Latest:
		want = ErrNoSuchKey
	case i < 0:
		want = ErrNoSuchVersion
	case m.versions[key][i].DeleteMarker:
		want = errRefused
	}
	change := func(o *Object) error {
		if o.Tags, o.ACL, o.Headers = tags, acl, nil; o.DeleteMarker {
			return errRefused
		}
		return nil
	}
	if m.call(want, func() error { return m.bucket.Amend(background, key, id, change) }) {
		m.versions[key][i].Tags, m.versions[key][i].ACL = tags, acl
	}
}

func (m *model) configure() {
	if m.tags = m.pairs(); m.versioning != Unversioned || m.oneIn(2) {
		m.versioning = pick(m, []Versioning{VersioningEnabled, VersioningSuspended})
	}
	m.call(nil, func() error {
		return m.bucket.Configure(background, func(info *BucketInfo) error {
			info.Versioning, info.Tags = m.versioning, m.tags
			return nil
		})
	})
}

func (m *model) upload() {
	if len(m.uploads) == 0 || m.oneIn(6) {
		u := &modelUpload{parts: map[int]Part{}, data: map[int][]byte{}}
		u.Upload = Upload{Key: pick(m, modelKeys), Attributes: m.attributes(), Checksum: Checksum{Algorithm: "T", Composite: m.oneIn(2)}}
		m.call(nil, func() (err error) {
			u.ID, err = m.bucket.CreateUpload(background, u.Upload)
			return err
		})
		m.newID(uint64(u.ID))
		u.active, m.uploads = time.Now(), append(m.uploads, u)
		return
	}
	switch u := pick(m, m.uploads); {
	case m.oneIn(15):
		m.call(nil, func() error { return m.bucket.AbortUpload(background, u.Key, u.ID) })
		m.forget(u)
	case m.oneIn(20):
		m.call(nil, func() error { return m.bucket.expireUploads(background, u.active.UnixNano()) })
		m.uploads = slices.DeleteFunc(m.uploads, func(other *modelUpload) bool { return !other.active.After(u.active) })
	case len(u.parts) > 0 && m.oneIn(3):
		m.complete(u)
	default:
		number, data := 1+m.rng.IntN(4), m.data()
		makeBody, bad := m.bodies(data)
		if m.call(bad, func() error {
			_, err := m.bucket.PutPart(background, u.Key, u.ID, number, makeBody())
			return err
		}) {
			b := bodyOf(data)
			u.parts[number], u.data[number], u.active = Part{Number: number, Size: b.size, ETag: b.etag, Checksum: b.checksum}, data, time.Now()
		}
	}
}

func (m *model) forget(u *modelUpload) {
	m.uploads = slices.DeleteFunc(m.uploads, func(other *modelUpload) bool { return other == u })
	_, err := m.bucket.PutPart(background, u.Key, u.ID, 1, bodyOf(nil))
	wantError(m.t, err, ErrNoSuchUpload)
}

func (m *model) complete(u *modelUpload) {
	c := Completion{ETag: ETag{Parts: 7}, Checksum: Checksum{"T", true, []byte{1}}}
	var data []byte
	for _, number := range slices.Sorted(maps.Keys(u.parts)) {
		if len(c.Parts) == 0 || !m.oneIn(4) {
			c.Parts, data = append(c.Parts, u.parts[number]), append(data, u.data[number]...)
		}
	}
	var want error
	if c.Condition, want = m.condition(u.Key); m.oneIn(8) {
		c.Parts[0].ETag.MD5[0]++
		want = ErrInvalidPart
	}
	var e ObjectInfo
	if m.call(want, func() (err error) {
		e, err = m.bucket.CompleteUpload(background, u.Key, u.ID, c)
		return err
	}) {
		e = ObjectInfo{
			Key: u.Key, Version: e.Version, Size: int64(len(data)), ETag: c.ETag, Modified: e.Modified,
			Owner: u.Owner, ReducedRedundancy: u.ReducedRedundancy,
		}
		m.add(modelVersion{Object{e, u.Metadata, c.Checksum, u.ID, c.Parts}, data})
		m.forget(u)
	}
}

// reopen lets go of the bucket until it has been closed for idleness. It needs the fake clock.
func (m *model) reopen() {
	c := m.bucket.catalog
	m.bucket.Release()
	awaitClosed(m.t, c)
	status, err := c.Status(background, "b")
	m.call(nil, func() (err error) {
		m.bucket, err = c.Bucket(background, "b")
		return err
	})
	if x := m.bucket.index.Load(); err == nil && status.Err == nil &&
		(status.Objects != x.objects || status.Uploads != int64(x.uploads.Len()) || status.LiveBytes != x.liveBytes) {
		m.t.Fatalf("the closed bucket had %+v, and it opens with %+v", status, x)
	}
}

func (m *model) compact() {
	m.call(nil, func() error { return m.bucket.compactor.Compact(background, nil) })
}

// step makes at most one atomic change.
func (m *model) step() {
	if m.oneIn(25) {
		pick(m, []func(){m.configure, m.compact})()
	} else {
		pick(m, []func(){m.put, m.put, m.put, m.delete, m.delete, m.amend, m.upload, m.upload, m.upload})()
	}
}

// state is all that a bucket holds, a line for each thing. It leaves out IDs and times,
// which differ between a failed attempt and its repetition.
type state []string

func (s *state) version(o Object, data []byte) {
	null := o.Version == NullVersion
	o.Version, o.Modified, o.IsLatest = 0, time.Time{}, false
	*s = append(*s, fmt.Sprintf("%+v %v %x", o, null, md5.Sum(data)))
}

func (s *state) upload(u Upload, parts []Part) {
	*s = append(*s, fmt.Sprintf("upload %q %v %v %v", u.Key, u.Owner, u.ReducedRedundancy, u.Checksum))
	for _, p := range parts {
		*s = append(*s, fmt.Sprint(p.Number, p.Size, p.ETag, p.Checksum))
	}
}

func (m *model) state() state {
	s := state{fmt.Sprint(m.versioning, m.tags)}
	for _, key := range modelKeys {
		for _, v := range m.versions[key] {
			s.version(v.Object, v.data)
		}
	}
	for _, key := range modelKeys {
		for _, u := range m.uploads {
			if u.Key == key {
				s.upload(u.Upload, slices.SortedFunc(maps.Values(u.parts), func(a, b Part) int { return a.Number - b.Number }))
			}
		}
	}
	return s
}

func stateOf(t *testing.T, b *Bucket) state {
	t.Helper()
	s := state{fmt.Sprint(b.Info().Versioning, b.Info().Tags)}
	versions, err := b.ListVersions(background, Query{Limit: 1000})
	must(t, err)
	for _, e := range versions.Items {
		o, data, err := get(b, e.Key, e.Version)
		if must(t, err); o.ObjectInfo != e {
			t.Fatalf("%+v is listed as %+v", o.ObjectInfo, e)
		}
		s.version(o, data)
	}
	uploads, err := b.ListUploads(background, Query{Limit: 1000})
	must(t, err)
	for _, u := range uploads.Items {
		parts, err := b.Parts(background, u.Key, u.ID)
		must(t, err)
		s.upload(u, parts)
	}
	return s
}

func (m *model) checkState() {
	m.t.Helper()
	if got, want := stateOf(m.t, m.bucket), m.state(); !slices.Equal(got, want) {
		m.t.Fatalf("the bucket holds\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func (m *model) checkRange() {
	key := pick(m, modelKeys)
	if len(m.versions[key]) == 0 {
		_, err := m.bucket.Stat(background, key, Latest)
		wantError(m.t, err, ErrNoSuchKey)
		return
	}
	v := pick(m, m.versions[key])
	o, content, err := m.bucket.Open(background, key, v.Version)
	if must(m.t, err); (content == nil) != v.DeleteMarker || (!v.DeleteMarker && !o.Modified.Equal(v.Modified)) {
		m.t.Fatalf("got %+v, want %+v", o, v.Object)
	} else if content == nil {
		return
	}
	from := m.rng.Int64N(v.Size + 1)
	length := m.rng.Int64N(v.Size - from + 1)
	var got bytes.Buffer
	_, err = io.Copy(&got, content.Section(from, length))
	if must(m.t, errors.Join(err, content.Close())); !bytes.Equal(got.Bytes(), v.data[from:][:length]) {
		m.t.Fatalf("%d bytes from %d of %q are wrong", length, from, key)
	}
}

// listed is an item of a listing, or a common prefix.
type listed struct {
	key            string
	id             uint64
	latest, prefix bool
}

// checkListing compares one random page with the definition in Query.
func checkListing[T any](m *model, all []listed, withIDs bool, list func(Query) (Page[T], error), convert func(T) listed) {
	q := Query{
		Prefix: pick(m, []string{"", "", "a", "a/", "b", "\xff", "z"}), Delimiter: pick(m, []string{"", "/", "\xff", "/b"}),
		After: pick(m, append([]string{"", "", "", "", "a/c/", "b\xff"}, modelKeys...)), Limit: 1 + m.rng.IntN(6),
	}
	from := slices.IndexFunc(append(slices.Clone(all), listed{key: "\xff\xff\xff"}), func(l listed) bool { return l.key > q.After })
	if withIDs && len(all) > 0 && m.oneIn(2) {
		from = 1 + m.rng.IntN(len(all))
		q.After, q.AfterID = all[from-1].key, all[from-1].id
	}
	var want []listed
	for _, l := range all[from:] {
		rest, ok := strings.CutPrefix(l.key, q.Prefix)
		if head, _, rolled := strings.Cut(rest, q.Delimiter); rolled && q.Delimiter != "" {
			l = listed{key: q.Prefix + head + q.Delimiter, prefix: true}
			ok = ok && l.key > q.After && !slices.Contains(want, l)
		}
		if ok {
			want = append(want, l)
		}
	}
	page, err := list(q)
	must(m.t, err)
	var got []listed
	for _, item := range page.Items {
		got = append(got, convert(item))
	}
	for _, prefix := range page.Prefixes {
		got = append(got, listed{key: prefix, prefix: true})
	}
	slices.SortStableFunc(got, func(a, b listed) int { return strings.Compare(a.key, b.key) })
	if !slices.Equal(got, want[:min(len(want), q.Limit)]) || page.Truncated != (len(want) > q.Limit) {
		m.t.Fatalf("%#v gave %#v (truncated: %v), want the start of %#v", q, got, page.Truncated, want)
	}
}

func (m *model) checkListings() {
	var latest, versions, uploads []listed
	for _, key := range modelKeys {
		for i, v := range m.versions[key] {
			if versions = append(versions, listed{key: key, id: uint64(v.Version), latest: i == 0}); i == 0 && !v.DeleteMarker {
				latest = append(latest, versions[len(versions)-1])
			}
		}
		for _, u := range m.uploads {
			if u.Key == key {
				uploads = append(uploads, listed{key: key, id: uint64(u.ID)})
			}
		}
	}
	version := func(e ObjectInfo) listed { return listed{key: e.Key, id: uint64(e.Version), latest: e.IsLatest} }
	checkListing(m, latest, false, func(q Query) (Page[ObjectInfo], error) { return m.bucket.List(background, q) }, version)
	checkListing(m, versions, true, func(q Query) (Page[ObjectInfo], error) { return m.bucket.ListVersions(background, q) }, version)
	checkListing(m, uploads, true, func(q Query) (Page[Upload], error) { return m.bucket.ListUploads(background, q) },
		func(u Upload) listed { return listed{key: u.Key, id: uint64(u.ID)} })
}

// empty removes everything, after which compaction must leave no data file.
func (m *model) empty() {
	for key, versions := range m.versions {
		for _, v := range versions {
			_, err := m.bucket.Delete(background, []Deletion{{Key: key, Version: v.Version}})
			must(m.t, err)
		}
	}
	must(m.t, m.bucket.expireUploads(background, time.Now().UnixNano()))
	if m.compact(); m.bucket.set.StoredBytes() != 0 {
		m.t.Fatalf("an empty bucket takes %d bytes", m.bucket.set.StoredBytes())
	}
}

// opener gives the store to a server that starts. The one before has stopped writing,
// perhaps without closing.
type opener func() store.Store

func runModel(t *testing.T, rng *rand.Rand, next opener, with config, steps int) {
	s := next()
	c := open(t, s, with)
	m := newModel(t, rng, create(t, c, BucketInfo{Name: "b"}))
	for range steps {
		if m.step(); with == hasty {
			m.reopen()
		}
		m.checkRange()
		if m.checkListings(); !m.oneIn(40) {
			continue
		}
		if audit(t, m.bucket); m.oneIn(2) {
			must(t, c.Close())
		}
		old := c
		s = next()
		c = open(t, s, with)
		_ = old.Close() // fenced, or on a store that nobody reads
		m.bucket = find(t, c, "b")
		m.checkState()
	}
	m.checkState()
	m.empty()
	audit(t, m.bucket)
	must(t, c.DeleteBucket(background, "b"))
	must(t, c.Close())
}

// reopening closes each store before it opens the next.
func reopening(t *testing.T, open func() (store.Store, error)) opener {
	var last store.Store
	t.Cleanup(func() { _ = last.Close() })
	return func() store.Store {
		if last != nil {
			must(t, last.Close())
		}
		s, err := open()
		must(t, err)
		last = s
		return s
	}
}

func TestModelInMemory(t *testing.T) {
	t.Parallel()
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		runModel(t, rng, func() store.Store {
			s = s.Crash()
			return s
		}, tiny, 1500)
	})
}

func TestModelClosedAfterEveryStep(t *testing.T) {
	t.Parallel()
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		synctest.Test(t, func(t *testing.T) {
			s := mem.New(seed)
			runModel(t, rng, func() store.Store {
				s = s.Crash()
				return s
			}, hasty, 200)
		})
	})
}

func TestModelOnLocalDisk(t *testing.T) {
	t.Parallel()
	fewSeeds(t, func(t *testing.T, _ uint64, rng *rand.Rand) {
		root := t.TempDir()
		runModel(t, rng, reopening(t, func() (store.Store, error) { return local.Open(root) }), tiny, 400)
	})
}

func TestModelOnHDFS(t *testing.T) {
	t.Parallel()
	hadoop := hdfstest.Shared(t)
	fewSeeds(t, func(t *testing.T, _ uint64, rng *rand.Rand) {
		url := hadoop.URL()
		runModel(t, rng, reopening(t, func() (store.Store, error) { return hdfs.Open(url, hdfs.Options{}) }), tiny, 100)
	})
}
