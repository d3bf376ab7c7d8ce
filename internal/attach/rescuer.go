package attach

import (
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// rescueDelay is well above the 10 ms after which the kernel calls a rescuer.
const rescueDelay = 100 * time.Millisecond

// usesRescuerThread reports whether a device that was just connected may have a connection
// whose replies nobody reads. The kernel starts a thread to read each connection. If starting
// one is slow, it gives them all to the rescuer thread of the device's work queue, which reads
// only the first.
func usesRescuerThread(device string) bool {
	time.Sleep(rescueDelay)
	// An idle rescuer has state I, and kernel threads have parent 2.
	busy := regexp.MustCompile(`^\d+ \((kworker/R-)?` + filepath.Base(device) + `(-[^)]*)?\) [^I] 2 `)
	paths, _ := filepath.Glob("/proc/[0-9]*/stat") // fails only for a bad pattern
	for _, path := range paths {
		if stat, _ := os.ReadFile(path); busy.Match(stat) {
			return true
		}
	}
	return false
}
