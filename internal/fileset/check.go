package fileset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// MaxStepBytes bounds what a check verifies between opening a file and closing it.
	MaxStepBytes = 2 << 20
	// maxDamagedRecords bounds what a check remembers. More is reported as a Loss.
	maxDamagedRecords = 1 << 18
	// checkRounds bounds how often Check goes on to the files that compaction has made
	// of those that it had yet to read.
	checkRounds = 16
)

// Record names a block or a piece, in whichever file it is.
type Record struct{ Seq, Address uint64 }

// Flaw is damage to a file that costs no data, and that rewriting the file mends.
type Flaw struct {
	File string
	Err  error
}

// Findings is what a check has found. A check leaves the files of the inspection closed.
type Findings struct {
	*Inspection
	// Damaged has the file of each record that cannot be read, whether live or not.
	Damaged map[Record]string
	Flaws   []Flaw
	// Pass is the finished pass. Resuming it gives the findings again.
	Pass *Pass
}

// Check verifies the file list and every byte of every file, past all caches. It changes
// nothing, and live is as for Inspect. Progress is called after each step.
func Check(ctx context.Context, dir store.View, live bool, progress func(doneBytes, totalBytes int64)) (*Findings, error) {
	c := NewChecker(dir, nil)
	c.live, c.rounds = live, checkRounds
	for {
		step, err := c.Step(ctx, MaxStepBytes)
		if err != nil || step.Findings != nil {
			return step.Findings, err
		}
		progress(c.pass.CheckedBytes, c.pass.CheckedBytes+c.RemainingBytes())
	}
}

// Checker makes one pass over a set's files, a step at a time. It has no file open
// between steps, so it never keeps the space of one that is removed.
//
// A pass covers the files that there were when it began, and so ends however busy the set
// is. It skips those that compaction removes first, because compaction verifies all that
// it copies. Where that met damage, the new file is marked, and the pass reads it too.
//
// A Checker is not safe for concurrent use.
type Checker struct {
	dir    store.View
	live   bool
	rounds int  // how often the pass may yet be extended to newer files
	missed bool // a file was removed before it was verified

	pass    *Pass
	recheck []fileRange       // the suspects from before the pass was resumed
	faults  map[uint64]*fault // by file number; nil for a file in which none has been found
	damaged int               // the records in faults

	fileList
}

// fault is what is wrong with one file.
type fault struct {
	damaged   []Record
	flaw, err error
	// unread says that err came before any record was read. Unless it is damage, it then
	// says nothing about what the file holds.
	unread bool
}

// Step is the result of one step.
type Step struct {
	Bytes int64 // that were verified
	// Suspect names the file if this step was the first to find something wrong with it.
	Suspect string
	// Findings is nil until the pass has ended.
	Findings *Findings
}

// NewChecker returns a checker for a set whose owner is at work. It goes on with a pass,
// or begins one if that is nil.
func NewChecker(dir store.View, resumed *Pass) *Checker {
	c := &Checker{dir: dir, live: true, faults: map[uint64]*fault{}}
	now := time.Now().UTC().Truncate(time.Second)
	if c.pass = (&Pass{Started: now}); resumed != nil {
		c.pass, c.recheck = resumed.clone(), slices.Clone(resumed.Suspects)
	}
	if c.pass.Started.After(now) { // a clock was ahead
		c.pass.Started = now
	}
	return c
}

// Pass returns how far the checker has got.
func (c *Checker) Pass() *Pass { return c.pass.clone() }

// RemainingBytes returns what the pass has yet to verify, as far as is known.
func (c *Checker) RemainingBytes() int64 { return c.pass.remainingBytes(c.files) }

// Step verifies about that many bytes, and one record at least. After an error it may be
// called again. The error is ErrAbsent if the set has been deleted.
func (c *Checker) Step(ctx context.Context, bytes int64) (Step, error) {
	if err := ctx.Err(); err != nil {
		return Step{}, err
	}
	if !c.listed {
		if err := c.list(); err != nil {
			return Step{}, err
		}
	}
	if c.pass.File != 0 || c.beginFile() {
		step, next, err := c.verify(fileRange{c.pass.File, c.pass.Offset, math.MaxInt64}, bytes, c.pass.suspect)
		c.pass.CheckedBytes += step.Bytes
		if c.pass.Offset = next; next == math.MaxInt64 {
			c.pass.File, c.pass.Offset = 0, 0
		}
		return step, err
	}
	if len(c.recheck) > 0 {
		step, next, err := c.verify(c.recheck[0], bytes, func(fileRange) {})
		if c.recheck[0].From = next; next >= c.recheck[0].To {
			c.recheck = c.recheck[1:]
		}
		return step, err
	}
	in, err := c.inspectAll(ctx)
	if err != nil || c.beginFile() {
		return Step{}, err
	}
	return Step{Findings: c.findings(in)}, nil
}

// beginFile moves the pass on to its next file, if there is one.
func (c *Checker) beginFile() bool {
	p := c.pass
	if n := len(c.files); n > 0 && (p.Next == 0 || (p.Next > p.Last && c.missed && c.rounds > 0)) {
		p.Last, c.missed, c.rounds = c.files[n-1].Number, false, c.rounds-1
	}
	p.Next = max(p.Next, firstNumber)
	if i, _ := c.search(p.Next); i < len(c.files) && c.files[i].Number <= p.Last {
		p.File, p.Next = c.files[i].Number, c.files[i].Number+1
		return true
	}
	if p.Next <= p.Last {
		p.Next = p.Last + 1
		return c.beginFile()
	}
	for _, f := range c.files {
		if _, read := c.faults[f.Number]; f.Damaged && !read && !slices.ContainsFunc(p.Suspects, func(s fileRange) bool { return s.File == f.Number }) {
			p.File = f.Number
			return true
		}
	}
	return false
}

// verify checks the start of a range, and returns where to go on. That is math.MaxInt64
// if the file needs no more reading. It tells suspect of a range that has a fault.
func (c *Checker) verify(s fileRange, bytes int64, suspect func(fileRange)) (step Step, next int64, err error) {
	i, listed := c.search(s.File)
	if !listed {
		return Step{}, math.MaxInt64, nil
	}
	found := c.load(c.files[i])
	f := cmp.Or(c.current, c.files[i])
	end, next := max(f.Bytes, f.End, s.From), int64(math.MaxInt64)
	if start, more := datafile.NextRecord(c.batches, s.From+max(min(bytes, MaxStepBytes, s.To-s.From), 1)); more {
		end, next = start, start
	}
	if len(c.batches) > 0 && end > s.From {
		var read fault
		err := diagnoseRead(c.dir, f.Name(), func() error {
			read = c.read(f, s.From, end)
			return read.err
		})
		found, step.Bytes = fault{read.damaged, cmp.Or(found.flaw, read.flaw), err, read.unread}, end-s.From
	}
	if store.IsOutage(found.err) {
		c.current = nil // so that the next try finds it all again
		return Step{}, s.From, found.err
	}
	known := c.faults[s.File]
	if c.faults[s.File] = known; len(found.damaged) == 0 && found.flaw == nil && found.err == nil {
		return step, next, nil
	}
	// A file that has been removed may read as anything.
	if err := c.list(); err != nil {
		c.current = nil // so that the next try finds it all again
		return Step{}, s.From, err
	} else if _, listed := c.search(s.File); !listed {
		return Step{}, math.MaxInt64, nil
	}
	if found.unread && !errors.Is(found.err, datafile.ErrDamaged) {
		c.current = nil // so that the next try finds it all again
		return Step{}, s.From, found.err
	}
	if known == nil {
		known, step.Suspect = &fault{}, f.Name()
		c.faults[s.File] = known
	}
	if c.damaged+len(found.damaged) > maxDamagedRecords {
		found = fault{flaw: found.flaw, err: fmt.Errorf("%w: file %s has damaged records, which are too many to list", datafile.ErrDamaged, f.Name())}
	}
	c.damaged += len(found.damaged)
	*known = fault{damaged: append(known.damaged, found.damaged...), flaw: cmp.Or(known.flaw, found.flaw), err: cmp.Or(known.err, found.err)}
	if found.err != nil { // the rest of the file is skipped, so that is suspect too
		end, next = max(f.Bytes, f.End), math.MaxInt64
	}
	suspect(fileRange{s.File, s.From, max(end, s.From+1)})
	return step, next, nil
}

// read opens a file, verifies a range of it, and closes it.
func (c *Checker) read(f *File, from, to int64) (found fault) {
	file, err := c.dir.Open(f.Name())
	if err != nil {
		return fault{err: f.explain(err), unread: true}
	}
	var sealedBytes int64
	if f.State == stateSealed {
		sealedBytes = f.Bytes
	}
	r := store.Uncached(file)
	found.flaw, err = f.VerifyRange(r, c.batches, sealedBytes, from, to, func(s datafile.Summary, run datafile.Run, bad bool) error {
		if bad {
			found.damaged = append(found.damaged, Record{s.Seq, run.Address})
		}
		return nil
	})
	found.err = errors.Join(err, r.Close(), file.Close())
	return found
}

// findings adds the faults of the files that are still listed to an inspection of them.
func (c *Checker) findings(in *Inspection) *Findings {
	found := &Findings{Inspection: in, Damaged: map[Record]string{}, Pass: c.Pass()}
	for _, number := range slices.Sorted(maps.Keys(c.faults)) {
		i, listed := c.search(number)
		wrong := c.faults[number]
		if !listed || wrong == nil {
			continue
		}
		f := c.files[i]
		for _, r := range wrong.damaged {
			found.Damaged[r] = f.Name()
		}
		if wrong.flaw != nil {
			found.Flaws = append(found.Flaws, Flaw{f.Name(), wrong.flaw})
		}
		if wrong.err != nil && !slices.ContainsFunc(in.Losses, func(l Loss) bool { return l.file == f.Name() }) {
			in.Losses = append(in.Losses, Loss{wrong.err, f.FirstSeq, f.LastSeq, f.Name()})
		}
	}
	return found
}

// Flag has compaction rewrite a file, whatever the space ratio.
func (s *Set) Flag(flaw Flaw) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.manifest.Files {
		if f.Name() == flaw.File {
			f.flaw.Store(&flaw.Err)
		}
	}
}
