package e2e

import (
	"bytes"
	"testing"
)

func TestOnlyNoHoleStoresZeros(t *testing.T) {
	s := serve(t, 8*mib)
	must(t, s.dial().Write(bytes.Repeat([]byte{1}, 4*mib), 0, false))
	// Without -u, qemu-io zeroes with NO_HOLE.
	run(t, "qemu-io", "-f", "raw", "-c", "write -P 0 1M 7M", "-c", "write -z 5M 1M", s.uri("tcp"))
	s.crash()
	expectMap(t, s.uri("tcp"), extent{0, mib, extentData}, extent{mib, 4 * mib, extentHole}, extent{5 * mib, mib, extentData}, extent{6 * mib, 2 * mib, extentHole})
	expect(t, s.dial(), mib, make([]byte, 7*mib))
}
