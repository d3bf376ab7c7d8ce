//go:build !linux

package tcpwatch

// Prepare does nothing on this system.
func Prepare(int) {}

func stateOf(int) state { return state{} }
