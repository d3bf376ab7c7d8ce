package objstore

import (
	"math"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/clock"
)

// clockTrial is how long a bucket is open before its uploads expire, unless the expiry is
// shorter. A machine that starts with a wrong clock has that long to set it.
const clockTrial = time.Hour

// bucketClock gives a bucket the time, and remembers enough of the clock's steps to tell
// which uploads are surely as old as the expiry. Its zero value is ready for use.
type bucketClock struct {
	mu   sync.Mutex           // guards the rest
	read func() clock.Reading // nil for the machine's clock
	last clock.Reading
	// These are the uptimes of the first reading, and of the first since the last step.
	opened, steady time.Duration
	// earliest is Booted by the setting that was furthest behind, of those within an expiry.
	earliest time.Time
}

// now returns the wall clock's time.
func (c *bucketClock) now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.observe().Wall
}

func (c *bucketClock) observe() clock.Reading {
	read := c.read
	if read == nil {
		read = clock.Now
	}
	r := read()
	if c.last.Boot == "" {
		c.opened, c.steady, c.earliest = r.Uptime(), r.Uptime(), r.Booted
	} else if r.StepSince(c.last) != 0 {
		if c.steady = r.Uptime(); r.Booted.Before(c.earliest) {
			c.earliest = r.Booted
		}
	}
	c.last = r
	return r
}

// past returns the time, in Unix nanoseconds, up to which a record is surely as old as
// expiry: by every setting that the clock has had for that long.
func (c *bucketClock) past(expiry time.Duration) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.observe()
	if r.Uptime()-c.opened < min(clockTrial, expiry) {
		return math.MinInt64
	}
	if r.Uptime()-c.steady >= expiry {
		c.earliest = r.Booted
	}
	return c.earliest.Add(r.Uptime() - expiry).UnixNano()
}

// future returns the time beyond which a record is as old as expiry too, because it was
// stamped before the clock went back, and that was at least so long ago.
func (c *bucketClock) future(expiry time.Duration) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.observe()
	if r.Uptime()-c.steady < expiry {
		return math.MaxInt64
	}
	return r.Wall.Add(clock.Tolerance).UnixNano()
}
