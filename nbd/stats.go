package nbd

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
)

// latencyBounds is how many buckets of a latency histogram have an upper bound.
const latencyBounds = 22

// LatencyBound returns the upper bound of an element of [CommandStats.Buckets].
func LatencyBound(bucket int) time.Duration { return 8 * time.Microsecond << bucket }

// commandNames has the commands that are counted, by their number in the protocol.
var commandNames = [...]string{
	nbdproto.CmdRead: "read", nbdproto.CmdWrite: "write", nbdproto.CmdFlush: "flush", nbdproto.CmdTrim: "trim",
	nbdproto.CmdCache: "cache", nbdproto.CmdWriteZeroes: "zero", nbdproto.CmdBlockStatus: "block_status",
}

// Stats describes a server's work since it started.
type Stats struct {
	Connections int // that are open
	// Commands has the keys read, write, flush, trim, cache, zero and block_status.
	Commands map[string]CommandStats
}

// CommandStats counts the requests of one kind, timed from their arrival until their reply is ready.
type CommandStats struct {
	Errors uint64
	Total  time.Duration
	// Buckets is a histogram of their times, and is not cumulative. [LatencyBound] gives each
	// bucket's upper bound, except that the last has none.
	Buckets []uint64
}

// counters are one connection's share of Stats.
type counters [len(commandNames)]struct {
	errors  atomic.Uint64
	total   atomic.Int64
	buckets [latencyBounds + 1]atomic.Uint64
}

var clockStart = time.Now()

// now reads the monotonic clock alone, at half the cost of time.Now.
func now() time.Duration { return time.Since(clockStart) }

func (c *counters) observe(r *request, failed bool) {
	if int(r.command) >= len(c) {
		return
	}
	latency, command := now()-r.arrived, &c[r.command]
	command.total.Add(int64(latency))
	command.buckets[min(bits.Len64(uint64(max(latency-1, 0)/LatencyBound(0))), latencyBounds)].Add(1)
	if failed {
		command.errors.Add(1)
	}
}

func (c *counters) add(other *counters) {
	for i := range c {
		to, from := &c[i], &other[i]
		to.errors.Add(from.errors.Load())
		to.total.Add(from.total.Load())
		for bucket := range to.buckets {
			to.buckets[bucket].Add(from.buckets[bucket].Load())
		}
	}
}

// Stats sums up all connections, past and present.
func (s *Server) Stats() Stats {
	var sum counters
	s.mu.Lock()
	defer s.mu.Unlock()
	sum.add(&s.ended)
	for c := range s.conns {
		sum.add(&c.counters)
	}
	stats := Stats{Connections: len(s.conns), Commands: map[string]CommandStats{}}
	for i, name := range commandNames {
		command := CommandStats{Errors: sum[i].errors.Load(), Total: time.Duration(sum[i].total.Load())}
		for bucket := range sum[i].buckets {
			command.Buckets = append(command.Buckets, sum[i].buckets[bucket].Load())
		}
		if name != "" {
			stats.Commands[name] = command
		}
	}
	return stats
}
