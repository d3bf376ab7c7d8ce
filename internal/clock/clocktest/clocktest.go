// Package clocktest has a machine whose clock tests can set.
package clocktest

import (
	"crypto/rand"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/clock"
)

// Machine takes time.Now for the true time, so it works with testing/synctest.
type Machine struct {
	mu     sync.Mutex // guards the rest
	boot   string
	booted time.Time
	ahead  time.Duration
}

// Boot starts a machine whose clock is that far ahead of the true time.
func Boot(ahead time.Duration) *Machine {
	return &Machine{boot: rand.Text(), booted: time.Now().UTC(), ahead: ahead}
}

// Set puts the clock that far ahead of the true time.
func (m *Machine) Set(ahead time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ahead = ahead
}

// Now stands in for clock.Now.
func (m *Machine) Now() clock.Reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	return clock.Reading{Wall: time.Now().UTC().Add(m.ahead), Booted: m.booted.Add(m.ahead), Boot: m.boot}
}
