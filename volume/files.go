package volume

import (
	"fmt"
	"unique"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/fileset"
)

// installRuns is how many runs are dealt with under one hold of a disk's lock.
const installRuns = 256

// storedFile is a file that the index may point into.
type storedFile struct {
	*fileset.File
	number  uint32                // as dirindex.Location.File
	cacheID unique.Handle[string] // the same in every disk that reads the file
	base    *base                 // nil for the disk's own files
	garbage                       // of those; guarded by the disk's mu
}

// fileTable is a disk's files. The disk's mu guards it.
type fileTable struct {
	byNumber []*storedFile
	byFile   map[*fileset.File]*storedFile
	free     []uint32
}

// file returns f's entry, making it if need be. The caller holds mu.
func (d *disk) file(f *fileset.File, b *base) *storedFile {
	t := &d.files
	if known := t.byFile[f]; known != nil {
		return known
	}
	directory := d.name
	if b != nil {
		directory = b.Volume
	}
	s := &storedFile{File: f, base: b, cacheID: unique.Make(fmt.Sprintf("%s/%d/%d", directory, f.Number, f.Salt))}
	if n := len(t.free); n > 0 {
		s.number, t.free = t.free[n-1], t.free[:n-1]
		t.byNumber[s.number] = s
	} else {
		s.number, t.byNumber = uint32(len(t.byNumber)), append(t.byNumber, s)
	}
	t.byFile[f] = s
	return s
}

// forget drops an own file that the index no longer points into. The caller holds mu.
func (t *fileTable) forget(f *fileset.File) {
	s := t.byFile[f]
	delete(t.byFile, f)
	t.byNumber[s.number], t.free = nil, append(t.free, s.number)
}

// breathe lets requests in now and then. The caller holds mu.
func (d *disk) breathe(steps *int) {
	if *steps++; *steps%installRuns == 0 {
		d.mu.Unlock()
		d.mu.Lock()
	}
}

// install enters a durable batch of the disk's own, or of a base, and points the
// index at it if it is visible. Letting requests in meanwhile is safe because the
// batch's generation still hides what is half done.
func (d *disk) install(stored fileset.Stored, b *base, visible bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f, replaced, steps := d.file(stored.File, b), d.replaced, 0
	if b == nil {
		f.add(stored.Summary)
	}
	for run, offset := range stored.Runs() {
		switch {
		case !visible:
			d.census.due = true
		case run.Kind == datafile.Trimmed:
			d.index.Trim(run.Address, run.Count, replaced)
			d.census.untidy = d.census.untidy || b == nil
		default:
			d.index.Put(run.Address, run.Count, dirindex.Location{File: f.number, Offset: offset, Seq: stored.Seq}, replaced)
			if b == nil {
				d.ownBlocks += run.Count
			}
		}
		d.breathe(&steps)
	}
}

// replaced hears of records that the head no longer sees. The caller holds mu.
func (d *disk) replaced(at dirindex.Location, count uint64) {
	f := d.files.byNumber[at.File]
	if f.base != nil {
		return
	}
	d.ownBlocks -= count
	switch {
	case at.Seq > d.keptPossibly:
		f.bury(at.Offset, count)
	case at.Seq <= d.keptSurely:
	case d.meta.History.Window > 0:
		d.census.historyBlocks += count
	default:
		d.census.due = true
	}
}

// relocate points the index at a copy of a run of batch seq, wherever it points at
// the same version in the same directory. The caller holds mu.
func (d *disk) relocate(to *storedFile, seq uint64, run datafile.Placed) {
	for block, end := run.Address, run.Address+run.Count; block < end; {
		at, count := d.index.Get(block)
		if count = min(count, end-block); count > 0 && at.Seq == seq && d.files.byNumber[at.File].base == to.base {
			d.index.Put(block, count, dirindex.Location{File: to.number, Offset: run.Part(block, count).Offset, Seq: seq}, nil)
		}
		block += max(count, 1)
	}
}
