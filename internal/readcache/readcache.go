// Package readcache keeps the most recently used blocks of all volumes in memory.
//
// Blocks are cached under the place of their record in a data file, and not under their
// address. Records never change, so no write has to invalidate anything, and a hit is
// never stale.
package readcache

import (
	"fmt"
	"sync"
	"sync/atomic"
	"unique"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/varve-storage/varve/internal/blocks"
)

const (
	// shards is how many independent LRUs share the blocks, so that readers seldom meet.
	shards = 16
	// recentBits sets the size of the table behind SeenLately.
	recentBits = 12
)

// File identifies a data file. It is the same in every disk that reads the file, so that
// a volume, its snapshots and its clones share what is cached of it.
type File struct {
	name unique.Handle[string]
	salt uint32 // is random, so it serves as the file's hash
}

// FileOf returns the identity of a file in a directory. The salt tells it from the files
// that had its number in an earlier directory of that name.
func FileOf(directory string, number uint64, salt uint32) File {
	return File{unique.Make(fmt.Sprintf("%s/%d/%d", directory, number, salt)), salt}
}

// Key names a block's record by its place in a file.
type Key struct {
	File   File
	Offset int64
}

// Cache holds the blocks. It is safe for concurrent use.
type Cache struct {
	limitBytes int64
	shardLimit int // in blocks
	shards     [shards]shard
	recent     [1 << recentBits]atomic.Uint32 // hashes of keys, for SeenLately
}

type shard struct {
	mu    sync.Mutex // guards pages and their content, which is reused on eviction
	pages *simplelru.LRU[Key, *[blocks.Size]byte]
}

// New returns a cache of at most limitBytes. Below a block for each shard it keeps nothing.
func New(limitBytes int64) *Cache {
	c := &Cache{limitBytes: limitBytes, shardLimit: int(limitBytes / blocks.Size / shards)}
	for i := range c.shards {
		// Only a size below 1 gives an error.
		c.shards[i].pages, _ = simplelru.NewLRU[Key, *[blocks.Size]byte](max(c.shardLimit, 1), nil)
	}
	return c
}

// LimitBytes returns the limit that New was given.
func (c *Cache) LimitBytes() int64 { return c.limitBytes }

func (c *Cache) shard(key Key) *shard {
	return &c.shards[(uint64(key.File.salt)+uint64(key.Offset)/blocks.Size)%shards]
}

// Get reports whether a block is cached, and if so copies it into p from byte within on.
func (c *Cache) Get(key Key, p []byte, within int64) bool {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	page, ok := s.pages.Get(key)
	if ok {
		copy(p, page[within:])
	}
	return ok
}

// SeenLately reports, with rare errors, whether one of the last few thousand
// calls was for the same key. It tells which blocks are in enough demand to be worth a copy.
func (c *Cache) SeenLately(key Key) bool {
	hash := (uint64(key.File.salt)<<32 ^ uint64(key.Offset)) * 0x9e3779b97f4a7c15
	tag := uint32(hash >> 20)
	return c.recent[hash>>(64-recentBits)].Swap(tag) == tag
}

// Put keeps a copy of a whole block, which the caller has verified.
func (c *Cache) Put(key Key, data []byte) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.shardLimit == 0 || s.pages.Contains(key) {
		return
	}
	var page *[blocks.Size]byte
	if s.pages.Len() >= c.shardLimit {
		_, page, _ = s.pages.RemoveOldest()
	} else {
		page = new([blocks.Size]byte)
	}
	copy(page[:], data)
	s.pages.Add(key, page)
}

// UsedBytes returns the size of the cached blocks.
func (c *Cache) UsedBytes() (total int64) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		total += int64(s.pages.Len()) * blocks.Size
		s.mu.Unlock()
	}
	return total
}
