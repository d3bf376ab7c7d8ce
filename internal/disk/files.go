package disk

import (
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/readcache"
)

// storedFile is a file that the index may point into.
type storedFile struct {
	*fileset.File
	number  uint32         // as dirindex.Location.File
	cacheID readcache.File // in the read cache
	base    *base          // nil for the disk's own files
	garbage                // only of the disk's own files; index.mu guards it
}

// fileTable is a disk's files. The index's mu guards it.
type fileTable struct {
	byNumber []*storedFile
	byFile   map[*fileset.File]*storedFile
	free     []uint32 // numbers that can be given out again
}

// file returns what the table has for f, and adds that if need be. The caller holds x.mu.
func (x *index) file(f *fileset.File, b *base) *storedFile {
	t := &x.files
	if known := t.byFile[f]; known != nil {
		return known
	}
	directory := x.directory
	if b != nil {
		directory = b.Volume
	}
	s := &storedFile{File: f, base: b, cacheID: readcache.FileOf(directory, f.Number, f.Salt)}
	if n := len(t.free); n > 0 {
		s.number, t.free = t.free[n-1], t.free[:n-1]
		t.byNumber[s.number] = s
	} else {
		s.number, t.byNumber = uint32(len(t.byNumber)), append(t.byNumber, s)
	}
	t.byFile[f] = s
	return s
}

// forget drops an own file that the index has stopped pointing into. The caller holds x.mu.
func (t *fileTable) forget(f *fileset.File) {
	s := t.byFile[f]
	delete(t.byFile, f)
	t.byNumber[s.number], t.free = nil, append(t.free, s.number)
}
