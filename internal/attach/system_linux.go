package attach

import (
	"os"

	"golang.org/x/sys/unix"
)

// markFlusher tells the kernel that this thread, and what it starts, must not be made to
// wait for writeback when it needs memory. Kernels before 5.6 cannot be told.
func markFlusher() { _ = unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0) }

// avoidOOMKiller does what a container allows.
func avoidOOMKiller() { _ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0) }
