package clock

import (
	"crypto/rand"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// bootID is the kernel's. Without /proc, each process counts as a boot of its own.
var bootID = sync.OnceValue(func() string {
	if id, err := os.ReadFile("/proc/sys/kernel/random/boot_id"); err == nil && len(id) > 1 {
		return strings.TrimSpace(string(id))
	}
	return rand.Text()
})

// uptime includes the time for which the machine was suspended.
func uptime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // every kernel that Go supports has it
	return time.Duration(t.Nano())
}
