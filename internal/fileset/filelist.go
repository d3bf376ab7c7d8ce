package fileset

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/varve-storage/varve/datafile"
)

// fileList is what a checker knows of the directory. It has no file open.
type fileList struct {
	listed bool
	set    uint64
	meta   json.RawMessage
	files  []*File // by number, as the manifest was last seen to list them
	// whole is set in place of meta if there is no owner, or no manifest to follow. All
	// files must then be read together to tell what counts.
	whole *Inspection

	// current is the file that is being verified. Its status is the one that batches were read with.
	current *File
	batches []datafile.Summary
}

func (v *fileList) search(number uint64) (i int, listed bool) {
	return slices.BinarySearchFunc(v.files, number, func(f *File, number uint64) int { return cmp.Compare(f.Number, number) })
}

// list reads the manifest. A set may have many thousands of files, so this is done only at
// the start of a pass, at its end, and when something is wrong with a file.
func (c *Checker) list() error {
	var m manifest
	err := reread(c.dir, 0, func(latest manifest, _ uint64, _ []datafile.ID) error {
		m = latest
		return nil
	})
	switch {
	case err != nil && !errors.Is(err, datafile.ErrDamaged):
		return err
	case err == nil && c.set != 0 && c.set != m.Set: // another has been created in its place
		return ErrAbsent
	case err == nil && c.live:
		c.meta, c.whole = m.Meta, nil
		m.Files = slices.DeleteFunc(m.Files, func(f *File) bool { return f.transient() || f.End == 0 })
	case c.whole != nil:
		return nil
	default:
		if c.whole, err = Inspect(c.dir, c.live); err != nil {
			return err
		}
		c.whole.Close()
		m.Files, c.current = slices.Clone(c.whole.files), nil
	}
	before := c.files
	c.listed, c.set = true, cmp.Or(m.Set, c.set)
	c.files = slices.SortedFunc(slices.Values(m.Files), func(a, b *File) int { return cmp.Compare(a.Number, b.Number) })
	for _, f := range before {
		if _, listed := c.search(f.Number); !listed && c.pass.remainingBytes([]*File{f}) > 0 {
			c.missed = true
		}
	}
	return nil
}

// inspectFile reads the summaries of one file, as far as the manifest says that they are durable.
func (c *Checker) inspectFile(f *File) (*Inspection, error) {
	in, err := inspect(c.dir, manifest{Files: []*File{{ID: f.ID, fileStatus: f.fileStatus}}}, true)
	if err == nil {
		in.Close()
	}
	return in, err
}

// load makes f the current file, unless it is, and returns what was wrong with its summaries.
func (c *Checker) load(f *File) (found fault) {
	if c.current != nil && c.current.Number == f.Number {
		return fault{}
	}
	in := c.whole
	if c.current, c.batches = nil, nil; in == nil {
		if in, found.err = c.inspectFile(f); found.err != nil {
			return fault{err: found.err, unread: true}
		}
		f = in.files[0]
	}
	c.current, c.batches = f, in.found[f]
	if flaw := f.flaw.Load(); flaw != nil {
		found.flaw = *flaw
	}
	if i := slices.IndexFunc(in.Losses, func(l Loss) bool { return l.file == f.Name() }); i >= 0 && len(c.batches) == 0 {
		found.err = in.Losses[i].Err
	}
	return found
}

// inspectAll returns the summaries of the files of the latest manifest. Unlike Inspect, it has
// one file open at a time, and does not start again when compaction removes one.
func (c *Checker) inspectAll(ctx context.Context) (*Inspection, error) {
	read := map[uint64]*Inspection{}
	for range maxRereads {
		if err := c.list(); err != nil || c.whole != nil {
			return c.whole, err
		}
		all, stable := &Inspection{Meta: c.meta}, true
		for _, f := range c.files {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			in := read[f.Number]
			// A file that was being appended to may have grown since the last round.
			if in == nil || in.files[0].End != f.End {
				var err error
				if in, err = c.inspectFile(f); err != nil && listed(c.dir, f.Name()) {
					return nil, err
				} else if err != nil {
					stable = false
					continue
				}
				// A loss counts only if the next manifest still lists the file.
				read[f.Number], stable = in, stable && len(in.Losses) == 0
			}
			all.Batches, all.Losses = append(all.Batches, in.Batches...), append(all.Losses, in.Losses...)
		}
		if stable {
			sorted(all.Batches)
			return all, nil
		}
	}
	return nil, errors.New("compaction keeps replacing files before they are checked: try again when there are fewer writes")
}
