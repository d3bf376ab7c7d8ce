//go:build !linux

package attach

import "errors"

func markFlusher()                     {}
func avoidOOMKiller()                  {}
func hasDriver() bool                  { return false }
func resizeDevice(string, int64) error { return errors.ErrUnsupported }
