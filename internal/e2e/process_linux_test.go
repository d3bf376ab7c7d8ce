package e2e

import "syscall"

// dieWithParent covers a test binary that is interrupted or times out, and so
// runs no clean-up.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGKILL }
