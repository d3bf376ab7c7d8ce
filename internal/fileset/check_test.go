package fileset

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// checked is a set to be checked. As a View it counts what is open and what is read.
type checked struct {
	t *testing.T
	*Set
	store.View
	memory          *mem.Store
	open, readBytes int
}

type countedReader struct {
	store.Reader
	in *checked
}

func (c *checked) Open(name string) (store.Reader, error) {
	r, err := c.View.Open(name)
	if err != nil {
		return nil, err
	}
	if c.open++; c.open > 1 {
		c.t.Errorf("%s is opened while another file is open", name)
	}
	return countedReader{r, c}, nil
}

func (r countedReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.Reader.ReadAt(p, off)
	r.in.readBytes += n
	return n, err
}

func (r countedReader) Close() error {
	r.in.open--
	return r.Reader.Close()
}

func (c *checked) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// newChecked makes a set whose files each have two batches, with blocks, pieces and a trim.
func newChecked(t *testing.T, memory *mem.Store, files int) *checked {
	c := &checked{t: t, memory: memory, View: memory.View("sets/a")}
	dir, err := store.Seize(memory, "sets/a", "test")
	c.must(err)
	c.Set, err = Create(dir, []byte("{}"), 0, slog.New(slog.DiscardHandler))
	c.must(err)
	for range files {
		c.addFile()
	}
	return c
}

func (c *checked) addFile() {
	a := c.Appender(datafile.Data, 1<<20, &Counters{})
	for range 2 {
		seq := c.Seq() + 1
		page := bytes.Repeat([]byte{byte(seq)}, datafile.BlockBytes)
		_, err := a.Commit(datafile.Batch{Seq: seq, Payloads: [][]byte{page, page, page[:1001]}, Runs: []datafile.Run{
			{Kind: datafile.Written, Count: 2}, {Kind: datafile.Trimmed, Address: 5, Count: 1}, {Kind: datafile.Piece, Address: 9, Count: 1001},
		}})
		c.must(err)
	}
	a.Finish()
	c.must(c.Save())
}

// spoil damages the first block of a batch.
func (c *checked) spoil(seq byte) {
	for path := range c.memory.Files() {
		c.memory.Damage(path, func(p []byte) []byte {
			if at := bytes.Index(p, bytes.Repeat([]byte{seq}, datafile.BlockBytes)); at >= 0 {
				p[at+100]++
			}
			return p
		})
	}
}

// rewrite copies every file to a new one, as compaction does.
func (c *checked) rewrite() {
	for _, old := range c.Files() {
		batches, err := c.Batches(old.File)
		c.must(err)
		draft, err := c.Draft(false)
		c.must(err)
		for _, b := range batches {
			var runs []datafile.Placed
			for run, offset := range b.Runs() {
				runs = append(runs, datafile.Placed{Run: run, Offset: offset})
			}
			_, err := draft.Copy(old.Source(old.Reader), b.Summary, runs, func(datafile.Run, bool) error { return nil })
			c.must(err)
		}
		f, err := draft.Finish()
		c.must(err)
		c.must(c.Replace([]*File{old.File}, f))
	}
}

// finish makes the smallest steps until the pass ends, and calls between after each.
func (c *checked) finish(checker *Checker, between func(steps int) *Checker) *Findings {
	c.t.Helper()
	for steps := 1; steps < 1000; steps++ {
		step, err := checker.Step(c.t.Context(), 1)
		if c.must(err); c.open != 0 {
			c.t.Fatalf("%d files are open after step %d", c.open, steps)
		} else if step.Findings != nil {
			return step.Findings
		}
		if between != nil {
			checker = between(steps)
		}
	}
	c.t.Fatal("the pass does not end")
	return nil
}

func TestStepsReadEachByteOnceAndMissNoChange(t *testing.T) {
	c := newChecked(t, mem.New(1), 1)
	found := c.finish(NewChecker(c, nil), nil)
	stored := c.StoredBytes()
	if len(found.Damaged)+len(found.Flaws)+len(found.Losses) > 0 || found.Pass.CheckedBytes != stored || int64(c.readBytes) > stored*11/10 {
		t.Fatalf("reading %d bytes of %d gave %+v in the pass %+v", c.readBytes, stored, found, found.Pass)
	}
	path := "sets/a/" + c.Files()[0].Name()
	for at := int64(0); at < stored; at += 29 {
		flip := func(p []byte) []byte { p[at] ^= 1; return p }
		c.memory.Damage(path, flip)
		if found := c.finish(NewChecker(c, nil), nil); len(found.Damaged)+len(found.Flaws)+len(found.Losses) == 0 {
			t.Fatalf("a change at %d went unreported", at)
		}
		c.memory.Damage(path, flip)
	}
}

func TestDamageIsFoundWhereverAPassIsWhenCompactionMovesIt(t *testing.T) {
	for _, resumed := range []bool{false, true} {
		for when := 1; when <= 26; when++ {
			c := newChecked(t, mem.New(1), 3)
			c.spoil(3)
			checker := NewChecker(c, nil)
			found := c.finish(checker, func(steps int) *Checker {
				if steps == when {
					if c.rewrite(); resumed {
						checker = NewChecker(c, checker.Pass())
					}
				}
				return checker
			})
			want := map[Record]string{{Seq: 3}: c.Files()[1].Name()}
			if !maps.Equal(found.Damaged, want) || len(found.Flaws)+len(found.Losses) > 0 {
				t.Fatalf("after step %d, resumed %t: got %+v, want %v", when, resumed, found, want)
			}
		}
	}
}

func TestAPassEndsHoweverBusyTheSetIs(t *testing.T) {
	c := newChecked(t, mem.New(1), 3)
	checker := NewChecker(c, nil)
	found := c.finish(checker, func(int) *Checker {
		c.addFile()
		c.rewrite()
		return checker
	})
	if len(found.Damaged)+len(found.Flaws)+len(found.Losses) > 0 {
		t.Errorf("the scrub found %+v", found)
	}
	found, err := Check(t.Context(), c, true, func(_, _ int64) { c.rewrite() })
	if err != nil || len(found.Damaged)+len(found.Flaws)+len(found.Losses) > 0 {
		t.Errorf("the check found %+v, with the error %v", found, err)
	}
}

func TestCheckGoesOnToWhatCompactionMadeOfFilesItHadYetToRead(t *testing.T) {
	c := newChecked(t, mem.New(1), 3)
	steps := 0
	found, err := Check(t.Context(), c, true, func(_, _ int64) {
		if steps++; steps == 1 {
			c.rewrite()
			c.spoil(5)
		}
	})
	if c.must(err); !slices.Equal(slices.Collect(maps.Keys(found.Damaged)), []Record{{Seq: 5}}) {
		t.Errorf("got %+v", found)
	}
}

func TestAFileThatGoesMissingDuringAPassIsLostOnce(t *testing.T) {
	c := newChecked(t, mem.New(1), 2)
	checker, name := NewChecker(c, nil), c.Files()[0].Name()
	found := c.finish(checker, func(steps int) *Checker {
		if steps == 2 {
			c.memory.Damage("sets/a/"+name, func([]byte) []byte { return nil })
		}
		return checker
	})
	if len(found.Losses) != 1 || !strings.Contains(found.Losses[0].Err.Error(), name+" is missing") {
		t.Errorf("got %+v", found)
	}
}

func TestASetThatIsDeletedDuringACheckIsNotCalledDamaged(t *testing.T) {
	for _, again := range []bool{false, true} {
		t.Run(fmt.Sprint("created again: ", again), func(t *testing.T) {
			c := newChecked(t, mem.New(1), 3)
			deleted := false
			found, err := Check(t.Context(), c, true, func(_, _ int64) {
				if !deleted {
					if c.must(Delete(c.dir)); again {
						newChecked(t, c.memory, 3)
					}
				}
				deleted = true
			})
			if !errors.Is(err, ErrAbsent) {
				t.Errorf("got %+v and %v", found, err)
			}
		})
	}
}

// failWhen makes the calls of that kind on data files fail whenever fails says so.
func (c *checked) failWhen(kind string, err error, fails func() bool) {
	c.memory.SetHook(func(op mem.Op) error {
		if op.Kind == kind && strings.HasSuffix(op.Path, ".data") && fails() {
			return err
		}
		return nil
	})
}

func TestAFileThatOnceFailsToOpenIsNotCalledLost(t *testing.T) {
	for n := 1; ; n++ {
		c := newChecked(t, mem.New(1), 2)
		c.spoil(2)
		checker, calls := NewChecker(c, nil), 0
		c.failWhen("open", fs.ErrPermission, func() bool { calls++; return calls == n })
		var step Step
		for steps, err := 0, error(nil); step.Findings == nil; steps++ {
			if step, err = checker.Step(t.Context(), MaxStepBytes); steps == 100 || (err != nil && !errors.Is(err, fs.ErrPermission)) {
				t.Fatalf("call %d, step %d: %v", n, steps, err)
			}
		}
		if found := step.Findings; len(found.Damaged) != 1 || len(found.Flaws)+len(found.Losses) > 0 {
			t.Fatalf("call %d: got %+v and the losses %v", n, found, found.Losses)
		}
		if calls < n {
			return
		}
	}
}

func TestAResumedPassReadsWhatAFailedReadMadeItSkip(t *testing.T) {
	c := newChecked(t, mem.New(1), 1)
	c.spoil(2)
	checker := NewChecker(c, nil)
	found := c.finish(checker, func(steps int) *Checker {
		c.failWhen("read", errors.New("every replica is corrupt"), func() bool { return steps == 1 })
		return checker
	})
	if len(found.Losses) != 1 || len(found.Damaged) > 0 {
		t.Fatalf("got %+v", found)
	}
	found = c.finish(NewChecker(c, found.Pass), nil)
	if _, damaged := found.Damaged[Record{Seq: 2}]; !damaged || len(found.Losses) > 0 {
		t.Errorf("the resumed pass found %+v", found)
	}
}

func TestACheckpointWithNoRoomKeepsNoCommitFromCounting(t *testing.T) {
	c := newChecked(t, mem.New(1), 0)
	a := c.Appender(datafile.Data, 1<<20, &Counters{})
	trim := func(seq uint64) {
		_, err := a.Commit(datafile.Batch{Seq: seq, Runs: []datafile.Run{{Kind: datafile.Trimmed, Count: 1}}})
		c.must(err)
	}
	trim(1)
	c.memory.SetHook(func(op mem.Op) error {
		if op.Kind == "create" {
			return store.ErrNoSpace
		}
		return nil
	})
	if err := c.Checkpoint(); !errors.Is(err, store.ErrNoSpace) {
		t.Fatalf("the checkpoint gave %v", err)
	}
	trim(2)
}
