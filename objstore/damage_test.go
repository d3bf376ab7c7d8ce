package objstore

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
)

// flip changes a bit wherever those bytes are stored.
func flip(t *testing.T, s *mem.Store, stored []byte) {
	t.Helper()
	var found bool
	for path := range s.Files() {
		s.Damage(path, func(p []byte) []byte {
			if i := bytes.Index(p, stored); i >= 0 {
				p[i] ^= 1
				found = true
			}
			return p
		})
	}
	if !found {
		t.Fatal("the bytes are not stored")
	}
}

func TestDamageIsAnErrorThatNamesTheKey(t *testing.T) {
	s := mem.New(1)
	var log bytes.Buffer
	options := config{Logger: slog.New(slog.NewTextHandler(&log, nil)), pieceBytes: tinyPieceBytes}
	c := open(t, s, options)
	b := create(t, c, BucketInfo{Name: "b"})
	large, small := noise(1, 4*tinyPieceBytes), noise(2, 100)
	put(t, b, "large", noise(3, 9000)) // so that compaction has a reason
	put(t, b, "large", large)
	put(t, b, "small", small)
	put(t, b, "sound", large[:100])
	_, err := b.Put(background, "tagged", bodyOf(nil), Attributes{Metadata: Metadata{Tags: []Pair{{"colour", "ultramarine"}}}}, nil)
	must(t, err)
	flip(t, s, large[2*tinyPieceBytes:][:50])
	flip(t, s, small)
	flip(t, s, []byte("ultramarine"))

	named := func(stage string) {
		t.Helper()
		for _, key := range []string{"large", "small", "tagged"} {
			if !strings.Contains(log.String(), "key="+key) {
				t.Fatalf("%s did not log %s:\n%s", stage, key, &log)
			}
		}
		log.Reset()
	}
	check := func() {
		t.Helper()
		for _, key := range []string{"large", "small", "tagged"} {
			_, got, err := get(b, key, Latest)
			if wantError(t, err, datafile.ErrDamaged); !strings.Contains(err.Error(), key) || !bytes.HasPrefix(large, got) {
				t.Fatalf("%s gives %d bytes and %v", key, len(got), err)
			}
		}
		named("reading")
		expect(t, b, "sound", large[:100])
	}
	check()
	must(t, c.Compact(background, "b", nil))
	named("compaction")
	check()
	b = find(t, open(t, s.Crash(), options), "b")
	check()
	put(t, b, "small", small)
	expect(t, b, "small", small)
	remove(t, b, "tagged")
}

func TestRandomDamageNeverGivesWrongData(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64, rng *rand.Rand) {
		s := mem.New(seed)
		c := open(t, s, tiny)
		m := newModel(t, rng, create(t, c, BucketInfo{Name: "b"}))
		for range 80 {
			m.step()
		}
		must(t, c.Close())
		for range 150 {
			image := s.Crash()
			image.Damage(pick(m, slices.Sorted(maps.Keys(s.Files()))), func(p []byte) []byte {
				switch at := rng.IntN(len(p)); rng.IntN(10) {
				case 0:
					return nil
				case 1:
					return p[:at]
				default:
					copy(p[at:], noise(rng.Uint64(), 1<<rng.IntN(15)))
					return p
				}
			})
			c := open(t, image, config{})
			if b, err := c.Bucket(background, "b"); err != nil {
				wantError(t, err, datafile.ErrDamaged)
			} else {
				m.checkDamaged(b)
			}
			must(t, c.Close())
		}
	})
}

// checkDamaged wants exactly the model's versions, each right or reported.
func (m *model) checkDamaged(b *Bucket) {
	page, err := b.ListVersions(background, Query{Limit: 1000})
	must(m.t, err)
	for _, key := range modelKeys {
		for _, v := range m.versions[key] {
			var got, want state
			o, data, err := get(b, key, v.Version)
			got.version(o, data)
			if want.version(v.Object, v.data); !errors.Is(err, datafile.ErrDamaged) && (err != nil || got[0] != want[0]) {
				m.t.Fatalf("got %v and %v, want %v", got, err, want)
			}
			page.Items = page.Items[1:]
		}
	}
	if len(page.Items) > 0 {
		m.t.Fatalf("%d versions have come back", len(page.Items))
	}
}

func TestABrokenBucketStopsNoOther(t *testing.T) {
	s, c, b := fresh(t)
	put(t, b, "k", []byte("data"))
	put(t, create(t, c, BucketInfo{Name: "lost", Owner: "ann"}), "k", nil)
	newer := create(t, c, BucketInfo{Name: "newer"})
	must(t, newer.set.SetMeta(fmt.Appendf(nil, `{"bucket_format":%d}`, bucketFormat+1)))
	must(t, c.Close())
	for path := range s.Files() {
		if strings.HasPrefix(path, "buckets/lost/") && strings.HasSuffix(path, ".data") {
			s.Damage(path, func([]byte) []byte { return nil })
		}
	}
	c = open(t, s, config{})
	expect(t, find(t, c, "b"), "k", []byte("data"))
	all, err := c.List(background)
	if must(t, err); len(all) != 3 || all[0].Objects != 1 || all[0].LiveBytes != 4 || all[1].Owner != "ann" || c.Stats().BrokenBuckets != 2 {
		t.Fatalf("got %+v and %+v", all, c.Stats())
	}
	for i, want := range []error{nil, datafile.ErrDamaged, datafile.ErrUnsupported} {
		_, err := c.Bucket(background, all[i].Name)
		wantError(t, err, want)
		wantError(t, all[i].Err, want)
		wantError(t, c.CreateBucket(background, BucketInfo{Name: all[i].Name}), ErrBucketExists)
	}
}

func TestAFailedCommitIsTriedInNewFiles(t *testing.T) {
	for failures, want := range []error{nil, nil, nil, errInjected} {
		s, _, b := fresh(t)
		put(t, b, "k", []byte("old"))
		failed := map[string]bool{}
		s.SetHook(func(o mem.Op) error {
			if o.Kind == "sync" && strings.HasSuffix(o.Path, ".data") && (len(failed) < failures || failed[o.Path]) {
				failed[o.Path] = true
				return errInjected
			}
			return nil
		})
		_, err := b.Put(background, "k", bodyOf([]byte("new")), Attributes{}, nil)
		wantError(t, err, want)
		data := map[bool]string{true: "new", false: "old"}[err == nil]
		expect(t, b, "k", []byte(data))
		expect(t, find(t, open(t, s.Kill(), config{}), "b"), "k", []byte(data))
	}
}

// Recovery takes a damaged last batch with no mark for torn, though a note may refer to it.
func TestAMissingPieceIsDamage(t *testing.T) {
	s, _, b := fresh(t)
	data := noise(1, 3*tinyPieceBytes)
	put(t, b, "k", data)
	for path := range s.Files() {
		s.Damage(path, func(p []byte) []byte {
			if i := bytes.Index(p, data[2*tinyPieceBytes:]); i >= 0 {
				return p[:i]
			}
			return p
		})
	}
	_, got, err := get(find(t, open(t, s.Crash(), config{}), "b"), "k", Latest)
	if wantError(t, err, datafile.ErrDamaged); !bytes.HasPrefix(data, got) {
		t.Fatal("wrong bytes came before the error")
	}
}
