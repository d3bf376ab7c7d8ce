// Package diskcache keeps pages of append-only files on a local disk.
//
// The pages are in one file that has no name, so the cache removes nothing that
// is not its own, shares a directory safely, and leaves nothing behind after a
// crash. The index and the checksums are in memory. A page that cannot be
// written or read back intact is a miss.
package diskcache

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"sync"
)

const (
	// pageBytes weighs the index, about 80 bytes a page, against what a miss reads.
	pageBytes = 16 << 10
	// maxReadBytes keeps scans, which read more at a time, from flushing the cache.
	maxReadBytes = 256 << 10
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	buffers    = sync.Pool{New: func() any { return new([maxReadBytes + 2*pageBytes]byte) }}
)

// Cache is safe for concurrent use. A nil Cache holds nothing.
type Cache struct {
	file  *os.File
	quick quickReader
	index index
}

// Open makes an empty cache of at most sizeBytes in dir, creating dir if need be.
func Open(dir string, sizeBytes int64) (*Cache, error) {
	if sizeBytes < pageBytes {
		return nil, fmt.Errorf("a cache of %d bytes is too small; give it at least %d", sizeBytes, pageBytes)
	}
	err := os.MkdirAll(dir, 0o700)
	var file *os.File
	if err == nil {
		file, err = os.CreateTemp(dir, "varve-cache-")
	}
	if err == nil {
		if err = os.Remove(file.Name()); err != nil {
			_ = file.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("make the read cache: %w; choose a directory that this user can write to", err)
	}
	c := &Cache{file: file, index: index{limit: int(sizeBytes / pageBytes), places: map[key]int{}}}
	c.quick.fd = int(file.Fd())
	return c, nil
}

// Close frees the cache's space. Later reads miss.
func (c *Cache) Close() error {
	if c == nil {
		return nil
	}
	c.quick.close()
	if err := c.file.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}

// ReadAt fills p from the cache, or else from source. The id must never stand for
// another file, and p must end within the file's size.
func (c *Cache) ReadAt(id uint64, p []byte, off, size int64, source func(p []byte, off int64) (int, error)) (int, error) {
	if c == nil || len(p) > maxReadBytes {
		return source(p, off)
	}
	if c.read(id, p, off, true) {
		return len(p), nil
	}
	buffer := buffers.Get().(*[maxReadBytes + 2*pageBytes]byte)
	defer buffers.Put(buffer)
	start := off / pageBytes * pageBytes
	pages := buffer[:min((off+int64(len(p))+pageBytes-1)/pageBytes*pageBytes, size)-start]
	if n, err := source(pages, start); errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, err // asking again would double the wait
	} else if n < len(pages) {
		// What failed may lie outside p.
		return source(p, off)
	}
	for at := 0; at < len(pages); at += pageBytes {
		c.put(key{id, (start + int64(at)) / pageBytes}, pages[at:min(at+pageBytes, len(pages))])
	}
	return copy(p, pages[off-start:]), nil
}

// TryReadAt fills p if the operating system has the cached pages in memory, and
// reports whether it did. It does not allocate.
func (c *Cache) TryReadAt(id uint64, p []byte, off int64) bool {
	return c != nil && c.read(id, p, off, false)
}

func (c *Cache) read(id uint64, p []byte, off int64, wait bool) bool {
	buffer := buffers.Get().(*[maxReadBytes + 2*pageBytes]byte)
	defer buffers.Put(buffer)
	for len(p) > 0 {
		k, skip := key{id, off / pageBytes}, int(off%pageBytes)
		n := min(len(p), pageBytes-skip)
		place, s, ok := c.index.find(k)
		if !ok || int(s.length) < skip+n {
			return false
		}
		page := buffer[:s.length]
		if wait {
			_, err := c.file.ReadAt(page, int64(place)*pageBytes)
			ok = err == nil
		} else if !c.quick.read(page, int64(place)*pageBytes) {
			return false
		}
		if !c.index.confirm(place, s, ok && crc32.Checksum(page, castagnoli) == s.sum) {
			return false
		}
		copy(p, page[skip:skip+n])
		p, off = p[n:], off+int64(n)
	}
	return true
}

func (c *Cache) put(k key, page []byte) {
	if place, ok := c.index.allocate(k, len(page)); ok {
		_, err := c.file.WriteAt(page, int64(place)*pageBytes)
		c.index.publish(place, k, len(page), crc32.Checksum(page, castagnoli), err == nil)
	}
}
