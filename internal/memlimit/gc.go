// Package memlimit keeps a server's memory near what is live, by setting how much
// garbage may gather between two collections, and finds out how much it may use.
package memlimit

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// leastPercent applies to a large heap. That is mostly caches and indexes, which
	// hold few pointers, so collecting it often costs little.
	leastPercent = 10
	// leastBytes keeps a small heap from being collected all the time.
	leastBytes = 16 << 20
	// The runtime aims at a heap of at least smallestHeapBytes times the percentage.
	smallestHeapBytes = 4 << 20
)

// Keep makes the collector run whenever garbage reaches a tenth of the live heap, or 16 MiB if
// that is more. It does nothing if GOGC is set.
func Keep() {
	if os.Getenv("GOGC") == "" {
		adjust(struct{}{})
	}
}

// adjust runs again after each collection.
func adjust(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(percent(live[0].Value.Uint64()))
	runtime.AddCleanup(new(*byte), adjust, struct{}{})
}

func percent(liveBytes uint64) int {
	return max(leastPercent, int(100*leastBytes/max(liveBytes, smallestHeapBytes)))
}
