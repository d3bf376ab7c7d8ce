package fileset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// sample is a directory with a file in each state.
type sample struct {
	store    *mem.Store
	number   uint64 // of its manifest
	manifest string
	// Salts differ from run to run, so inputs have short numbers in their place.
	shorten, expand *strings.Replacer
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func seize(t testing.TB, s store.Store) store.Dir {
	dir, err := store.Seize(s, "d", "test")
	succeed(t, err)
	return dir
}

func recoverSet(dir store.Dir) (*Set, []Stored, error) {
	set, err := Open(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, nil, err
	}
	batches, err := set.Recover()
	return set, batches, err
}

func numbered(seq uint64) datafile.Batch {
	return datafile.Batch{
		Seq: seq, Runs: []datafile.Run{{Kind: datafile.Piece, Count: 1}}, Payloads: [][]byte{{byte(seq)}},
	}
}

func newSample(t testing.TB) sample {
	s, seq := mem.New(1), uint64(0)
	set, err := Create(seize(t, s), []byte(`{}`), 0, slog.New(slog.DiscardHandler))
	succeed(t, err)
	commit := func(role datafile.Role) *Appender {
		a := set.Appender(role, 1<<20, &Counters{})
		for range 2 {
			seq++
			_, err := a.Commit(numbered(seq))
			succeed(t, err)
		}
		return a
	}
	commit(datafile.Data)
	commit(datafile.Log)
	set, _, err = recoverSet(seize(t, s))
	succeed(t, err)
	commit(datafile.Data).Finish()
	commit(datafile.Data)
	commit(datafile.Log).Finish()
	commit(datafile.Log)

	id, _ := datafile.ParseName(set.manifests[0])
	payload, err := datafile.ReadDocument(set.dir, id.Number, id.Role)
	succeed(t, err)
	pairs := []string{fmt.Sprint(set.manifest.Set), "7700"}
	for i, f := range set.manifest.Files {
		pairs = append(pairs, fmt.Sprint(f.Salt), fmt.Sprint(7701+i))
	}
	shorten := strings.NewReplacer(pairs...)
	slices.Reverse(pairs)
	return sample{s, id.Number, string(payload), shorten, strings.NewReplacer(pairs...)}
}

// FuzzManifest gives a directory any manifest, with good checksums.
func FuzzManifest(f *testing.F) {
	from := newSample(f)
	seed := from.shorten.Replace(from.manifest)
	f.Add(seed)
	for _, change := range [][2]string{
		{`"sealed"`, `"open"`}, {`"open"`, `"indexed"`}, {`"data"`, `"manifest"`}, {`"end":`, `"end":-`}, {`"end":`, `"end":99999999`},
		{`[`, `[null,`}, {`"files"`, `"other"`}, {`7702`, `7703`}, {`"first_seq":`, `"first_seq":9`}, {`{"set"`, `{"removed":["../x"],"set"`},
	} {
		f.Add(strings.ReplaceAll(seed, change[0], change[1]))
	}
	f.Fuzz(func(t *testing.T, text string) {
		s := from.store.Kill()
		dir := seize(t, s)
		succeed(t, dir.Remove(datafile.ID{Number: from.number, Role: datafile.Manifest}.Name()))
		succeed(t, datafile.WriteDocument(dir, from.number, datafile.Manifest, []byte(from.expand.Replace(text))))
		before := s.Files()
		found, checkErr := Check(t.Context(), dir, false, func(int64, int64) {})
		set, batches, err := recoverSet(dir)
		if text == seed && (errors.Join(err, checkErr) != nil || len(batches) != 12) {
			t.Fatalf("the true manifest gave %d batches, %v and %v", len(batches), err, checkErr)
		}
		if err != nil {
			if !maps.Equal(before, s.Files()) {
				t.Fatalf("recovery changed the files, though it failed with %v", err)
			}
			if checkErr == nil && len(found.Losses) == 0 {
				t.Fatalf("the check found no loss, though recovery failed with %v", err)
			}
			return
		}
		for _, b := range batches {
			for run, offset := range b.Runs() {
				record := make([]byte, run.RecordBytes())
				n, err := b.File.ReadAt(b.File.Reader, record, offset)
				if !errors.Is(err, io.EOF) {
					succeed(t, err)
				}
				if payload, intact := b.File.Piece(record[:n], offset, run.Address, b.Seq, int(run.Count)); intact && !bytes.Equal(payload, []byte{byte(b.Seq)}) {
					t.Fatalf("batch %d gave wrong data", b.Seq)
				}
			}
		}
		set.Close()
		if _, again, err := recoverSet(seize(t, s.Crash())); err != nil || len(again) != len(batches) {
			t.Fatalf("recovery gave %d batches, and then %d and %v", len(batches), len(again), err)
		}
	})
}
