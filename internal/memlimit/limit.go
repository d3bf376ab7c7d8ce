package memlimit

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// OverheadBytes is what a server needs apart from its caches, its buffers and its indexes:
// its code, its threads, and the kernel's memory for its sockets and files.
const OverheadBytes = 32 << 20

// Limit returns the memory that the process may use: the least of the machine's, the limit
// of its cgroup or of one above that, and GOMEMLIMIT. Unless that variable is set, it has the
// collector work harder near the cgroup's limit. After an error the result is that of the others.
func Limit() (limitBytes int64, err error) {
	cgroup, err := memlimit.FromCgroup()
	switch {
	case errors.Is(err, memlimit.ErrNoLimit), errors.Is(err, memlimit.ErrNoCgroup), errors.Is(err, memlimit.ErrCgroupsNotSupported):
		cgroup, err = math.MaxInt64, nil
	case err != nil:
		cgroup, err = math.MaxInt64, fmt.Errorf("read the cgroup's memory limit: %w", err)
	}
	machine, _ := memlimit.FromSystem() // 0 if it is unknown
	limitBytes = int64(min(cgroup, cmp.Or(machine, math.MaxInt64), math.MaxInt64))
	if os.Getenv("GOMEMLIMIT") != "" {
		return min(limitBytes, debug.SetMemoryLimit(-1)), err
	}
	if cgroup < math.MaxInt64 {
		debug.SetMemoryLimit(runtimeLimit(int64(cgroup)))
	}
	return limitBytes, err
}

// runtimeLimit leaves room for what the cgroup counts and the runtime does not.
func runtimeLimit(cgroupBytes int64) int64 {
	return max(cgroupBytes-max(cgroupBytes/10, OverheadBytes), cgroupBytes/2)
}
