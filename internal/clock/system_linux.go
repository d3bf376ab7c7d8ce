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
		offsets, _ := os.ReadFile("/proc/self/timens_offsets") // a kernel without time namespaces has none
		return strings.TrimSpace(string(id)) + uptimeOffset(string(offsets))
	}
	return rand.Text()
})

// uptimeOffset tells apart the time namespaces that shift the uptime, as their uptimes
// cannot be compared. It is empty for one that does not. See time_namespaces(7).
func uptimeOffset(offsets string) string {
	for line := range strings.Lines(offsets) {
		// The first kernels that had the file give the clock's number.
		if f := strings.Fields(line); len(f) == 3 && (f[0] == "boottime" || f[0] == "7") && f[1]+f[2] != "00" {
			return "/" + f[1] + "/" + f[2]
		}
	}
	return ""
}

// uptime includes the time for which the machine was suspended.
func uptime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // every kernel that Go supports has it
	return time.Duration(t.Nano())
}
