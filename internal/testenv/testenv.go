// Package testenv decides which tests run. A plain go test runs the quick ones.
// Those that boot a guest, start a cluster or a browser, install clients or run
// for long need VARVE_LONG_TESTS=1.
package testenv

import (
	"os"
	"os/exec"
	"testing"
)

// LongEnabled reports whether the long tests were asked for.
func LongEnabled() bool { return os.Getenv("VARVE_LONG_TESTS") == "1" }

// Long skips a test unless the long tests were asked for.
func Long(t testing.TB) {
	t.Helper()
	if !LongEnabled() {
		t.Skip("a long test; set VARVE_LONG_TESTS=1 to run it")
	}
}

// Size returns how much of its work a test does, such as its number of rounds:
// long if the long tests were asked for, and otherwise quick.
func Size[T any](quick, long T) T {
	if LongEnabled() {
		return long
	}
	return quick
}

// Need ends a test unless all the named programs are installed.
func Need(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			Unavailable(t, "%v; .ci/run lists what to install", err)
		}
	}
}

// Unavailable ends a test that this machine cannot run. The test is skipped, or
// fails if CI=true, so that a missing tool cannot make CI test less.
func Unavailable(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}
