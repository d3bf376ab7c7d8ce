package clock

import (
	"context"
	"time"
)

// PollPause returns how long to wait after a look for work that began at start. That is the usual
// pause, or up to ten times as long if that keeps the looks to a two-thousandth of the time. So an
// idle server with thousands of volumes stays idle.
func PollPause(start time.Time, usual time.Duration) time.Duration {
	return min(max(usual, 2000*time.Since(start)), 10*usual)
}

// Sleep waits for d, or until ctx ends. It returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err()
}
