package compaction

import (
	"context"
	"time"
)

// maxFinishWait bounds how long Finish waits for the step that is under way.
const maxFinishWait = 100 * time.Millisecond

// Backlog is what a compactor could still free. It is saved when a set is closed, so that
// Pool.Due can tell when to open the set again.
type Backlog struct {
	// These are 0 unless some file is worth rewriting.
	StoredBytes int64 `json:"stored_bytes,omitempty"`
	LiveBytes   int64 `json:"live_bytes,omitempty"`
	// Urgent says that a file is wholly dead or has a flaw, and so goes whatever the ratio.
	Urgent bool `json:"urgent,omitempty"`
}

// Backlog does no I/O, and may be called after Close.
func (c *Compactor) Backlog() (b Backlog) {
	s := c.survey()
	for _, f := range s.files {
		if f.worthwhile() {
			b = Backlog{s.storedBytes, s.liveBytes, b.Urgent || f.Flawed || f.liveBytes() == 0}
		}
	}
	return b
}

// Due reports whether a compactor with that backlog would have work, given the pool's ratio
// and the store's free space.
func (p *Pool) Due(b Backlog) bool {
	if b.StoredBytes == 0 {
		return false
	}
	_, over := p.exceeds(b.StoredBytes, b.LiveBytes, true)
	return over || b.Urgent
}

// Finish is for a set that no client is using. It stops waiting for QuietTime, and reports
// whether nothing is left to do. It takes as long as one rewrite at most; Wake does the rest.
func (c *Compactor) Finish(ctx context.Context) bool {
	if c.SinceWrite() < c.pool.QuietTime {
		c.lastWrite.Store(new(time.Now().Add(-c.pool.QuietTime)))
	}
	c.mu.Lock()
	failing := c.err != nil
	c.mu.Unlock()
	if failing {
		return false
	}
	// A short step in the background is waited for, so that the set need not stay open for it.
	ctx, cancel := context.WithTimeout(ctx, maxFinishWait)
	defer cancel()
	worked, err := c.stepOnce(ctx)
	return !worked && err == nil
}
