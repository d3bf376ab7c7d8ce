package cli

import (
	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/memlimit"
	"github.com/varve-storage/varve/internal/server"
	"github.com/varve-storage/varve/volume"
)

const (
	// Each of the two caches, NBD's payloads and S3's uploads gets at most one of this many
	// shares of the memory. The other half is for indexes, connections and garbage.
	memoryShares = 8
	// maxBufferBytes is the bound on payloads, and on uploads, where memory is plentiful.
	maxBufferBytes = 256 << 20
)

// fitMemory sizes the buffers, and the caches that no flag has sized, for the memory that
// the process may use.
func fitMemory(c *server.Config, flags *pflag.FlagSet, limitBytes int64) {
	share := max(limitBytes/memoryShares&^(1<<20-1), volume.MinWriteCacheBytes)
	c.BufferBytes = min(share, maxBufferBytes)
	reduced := false
	for name, size := range map[string]*int64{"read-cache": &c.ReadCacheBytes, "write-cache": &c.WriteCacheBytes} {
		if !flags.Changed(name) && *size > share {
			*size, reduced = share, true
		}
	}
	sizes := []any{"limit", bytesize.Format(limitBytes), "read_cache", (*sizeFlag)(&c.ReadCacheBytes).String(), "write_cache", bytesize.Format(c.WriteCacheBytes)}
	if c.ReadCacheBytes+c.WriteCacheBytes+2*c.BufferBytes+memlimit.OverheadBytes > limitBytes {
		c.Logger.Warn("the caches leave too little of the memory limit, so the server may be killed: raise the limit, or lower --read-cache and --write-cache", sizes...)
	} else if reduced {
		c.Logger.Info("the default caches are reduced to fit the memory limit", sizes...)
	}
}
