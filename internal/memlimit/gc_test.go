package memlimit

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"
)

func TestPercent(t *testing.T) {
	for live, want := range map[uint64]int{0: 400, 16 << 20: 100, 64 << 20: 25, 160 << 20: 10, 1 << 40: 10} {
		if got := percent(live); got != want {
			t.Errorf("with %d bytes live: %d%%, want %d%%", live, got, want)
		}
	}
}

func TestKeepFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Keep()
	await := func(want uint64) {
		t.Helper()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for deadline := time.Now().Add(time.Minute); ; runtime.GC() {
			if metrics.Read(sample); sample[0].Value.Uint64() == want {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("GOGC stays at %d, want %d", sample[0].Value.Uint64(), want)
			}
		}
	}
	cache := make([]byte, 256<<20)
	await(leastPercent)
	runtime.KeepAlive(cache)
	await(400)
}

func TestLimitFollowsGOMEMLIMIT(t *testing.T) {
	const set = 48 << 20
	t.Setenv("GOMEMLIMIT", "48MiB")
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(set)) // as the runtime does when it starts
	if got, _ := Limit(); got != set || debug.SetMemoryLimit(-1) != set {
		t.Errorf("the limit is %d, and the runtime's %d", got, debug.SetMemoryLimit(-1))
	}
}

func TestRuntimeLimit(t *testing.T) {
	for cgroup, want := range map[int64]int64{32 << 20: 16 << 20, 128 << 20: 96 << 20, 10 << 30: 9 << 30} {
		if got := runtimeLimit(cgroup); got != want {
			t.Errorf("under %d bytes: %d, want %d", cgroup, got, want)
		}
	}
}
