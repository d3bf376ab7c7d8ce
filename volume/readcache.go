package volume

import (
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const readCacheShards = 16

// cacheKey names a block record. Records never change, so no write has to
// invalidate anything.
type cacheKey struct {
	file   uint64 // storedFile.cacheID
	offset int64
}

// readCache holds verified blocks of all volumes, least recently used out first.
type readCache struct {
	limitBytes int64
	shardLimit int
	nextFileID atomic.Uint64
	shards     [readCacheShards]cacheShard
}

type cacheShard struct {
	mu    sync.Mutex // guards pages and their content, which is reused on eviction
	pages *simplelru.LRU[cacheKey, *[BlockSize]byte]
}

func newReadCache(limitBytes int64) (c *readCache, err error) {
	c = &readCache{limitBytes: limitBytes, shardLimit: int(limitBytes / BlockSize / readCacheShards)}
	for i := range c.shards {
		if c.shards[i].pages, err = simplelru.NewLRU[cacheKey, *[BlockSize]byte](max(c.shardLimit, 1), nil); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *readCache) shard(key cacheKey) *cacheShard {
	return &c.shards[(key.file+uint64(key.offset)/BlockSize)%readCacheShards]
}

// get copies a block, from within on, into p.
func (c *readCache) get(key cacheKey, p []byte, within int64) bool {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	page, ok := s.pages.Get(key)
	if ok {
		copy(p, page[within:])
	}
	return ok
}

// put adds a block: into free room, or, if evict is set, in place of the oldest.
func (c *readCache) put(key cacheKey, data []byte, evict bool) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	full := s.pages.Len() >= c.shardLimit
	if c.shardLimit == 0 || (full && !evict) || s.pages.Contains(key) {
		return
	}
	var page *[BlockSize]byte
	if full {
		_, page, _ = s.pages.RemoveOldest()
	} else {
		page = new([BlockSize]byte)
	}
	copy(page[:], data)
	s.pages.Add(key, page)
}

func (c *readCache) usedBytes() (total int64) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		total += int64(s.pages.Len()) * BlockSize
		s.mu.Unlock()
	}
	return total
}
