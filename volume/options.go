package volume

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
)

// Defaults and limits of Options.
const (
	DefaultReadCacheBytes  int64 = 128 << 20
	DefaultWriteCacheBytes int64 = 128 << 20
	MinWriteCacheBytes     int64 = 4 << 20

	maxCacheBytes      = 1 << 40
	maxGenerationBytes = 32 << 20
)

// Options configure a Catalog. The zero value gives the defaults.
type Options struct {
	// ReadCacheBytes and WriteCacheBytes are shared by all volumes.
	ReadCacheBytes, WriteCacheBytes int64
	// Logger hears of damage and of store failures. It defaults to slog.Default.
	Logger *slog.Logger
}

// shared is what a catalog's disks have in common.
type shared struct {
	logger    *slog.Logger
	readCache *readCache
	slabs     *slabPool
	log, data fileset.Counters

	writeCacheBytes  int64
	generationBlocks int           // at which a generation is frozen
	maxLogBlocks     int           // above which a commit skips the log
	logFileBytes     int64         // at which a log is left
	dataFileBytes    int64         // at which a data file is sealed
	maxCacheAge      time.Duration // at which a generation is frozen, full or not
}

func newShared(opts Options) (*shared, error) {
	read := cmp.Or(opts.ReadCacheBytes, DefaultReadCacheBytes)
	write := cmp.Or(opts.WriteCacheBytes, DefaultWriteCacheBytes)
	if read < 0 || read > maxCacheBytes {
		return nil, fmt.Errorf("%w read cache of %d bytes: use a size up to 1 TiB", ErrInvalid, read)
	}
	if write < MinWriteCacheBytes || write > maxCacheBytes {
		return nil, fmt.Errorf("%w write cache of %d bytes: use a size from 4 MiB to 1 TiB", ErrInvalid, write)
	}
	readCache, err := newReadCache(read)
	if err != nil {
		return nil, err
	}
	return &shared{
		logger:          cmp.Or(opts.Logger, slog.Default()),
		readCache:       readCache,
		slabs:           newSlabPool(write),
		writeCacheBytes: write,
		// A volume has one active generation and maxFrozen others, so a quarter
		// each leaves room for other volumes.
		generationBlocks: int(min(write/4, maxGenerationBytes) / BlockSize),
		maxLogBlocks:     (512 << 10) / BlockSize,
		logFileBytes:     16 << 20,
		dataFileBytes:    128 << 20,
		maxCacheAge:      5 * time.Second,
	}, nil
}
