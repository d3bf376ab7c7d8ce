//go:build !linux

package clock

import (
	"crypto/rand"
	"sync"
	"time"
)

// Each process counts as a boot of its own.
var (
	bootID  = sync.OnceValue(rand.Text)
	started = time.Now()
)

func uptime() time.Duration { return time.Since(started) }
