package e2e

import (
	"os"
	"testing"
)

// The server runs in the guest, whose clock can be set without harm.
func TestGuestClockSteps(t *testing.T) {
	needGuest(t)
	program, err := buildBinary()
	must(t, err)
	common, err := os.ReadFile("testdata/attach-common.sh")
	must(t, err)
	guest{script: "clock.sh", prelude: string(common), programs: []string{program}}.run(t)
}
