package nbd

import (
	"math/bits"
	"sync/atomic"
	"time"
)

// LatencyBuckets is how many buckets a latency histogram has.
const LatencyBuckets = 22

// LatencyBound returns the upper bound of a bucket. They double from 8 µs to 17 s.
func LatencyBound(bucket int) time.Duration { return 8 * time.Microsecond << bucket }

// Commands names the commands that are counted, by their number in the protocol.
var Commands = [...]string{
	cmdRead: "read", cmdWrite: "write", cmdFlush: "flush", cmdTrim: "trim",
	cmdCache: "cache", cmdWriteZeroes: "zero", cmdBlockStatus: "block_status",
}

// Stats describes a server's work since it started.
type Stats struct {
	Connections int
	Commands    [len(Commands)]CommandStats
}

// CommandStats counts requests, timed from their arrival until their reply is ready.
type CommandStats struct {
	Errors uint64
	Total  time.Duration
	// Buckets are not cumulative. The last holds what is above every bound.
	Buckets [LatencyBuckets + 1]uint64
}

// counters are one connection's share of Stats.
type counters [len(Commands)]struct {
	errors  atomic.Uint64
	total   atomic.Int64
	buckets [LatencyBuckets + 1]atomic.Uint64
}

var epoch = time.Now()

// now reads the monotonic clock alone, at half the cost of time.Now.
func now() time.Duration { return time.Since(epoch) }

func (c *counters) observe(r *request, failed bool) {
	if int(r.command) >= len(c) {
		return
	}
	latency, command := now()-r.arrived, &c[r.command]
	command.total.Add(int64(latency))
	command.buckets[min(bits.Len64(uint64(max(latency-1, 0)/LatencyBound(0))), LatencyBuckets)].Add(1)
	if failed {
		command.errors.Add(1)
	}
}

func (c *counters) addTo(s *Stats) {
	for i := range c {
		from, to := &c[i], &s.Commands[i]
		to.Errors += from.errors.Load()
		to.Total += time.Duration(from.total.Load())
		for bucket := range to.Buckets {
			to.Buckets[bucket] += from.buckets[bucket].Load()
		}
	}
}

// Stats sums up all connections, past and present.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.ended
	stats.Connections = len(s.conns)
	for c := range s.conns {
		c.counters.addTo(&stats)
	}
	return stats
}
