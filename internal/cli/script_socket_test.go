package cli

import (
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/rogpeppe/go-internal/testscript"
)

// socket INPUT COMMAND... runs a command with a socket as its standard input and output. It
// sends the file INPUT, which must be small, and puts what comes back in socket.out.
func (*fixture) socket(ts *testscript.TestScript, args []string) {
	syscall.ForkLock.RLock() // so that no other transcript's command inherits an end
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fds[0])
		syscall.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	ts.Check(err)
	ours, theirs := os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket")
	defer func() { ts.Check(ours.Close()) }()
	_, err = ours.WriteString(ts.ReadFile(args[0]))
	ts.Check(err)
	ts.Check(syscall.Shutdown(fds[0], syscall.SHUT_WR))

	cmd := exec.Command(args[1], args[2:]...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = ts.MkAbs("."), theirs, theirs, ts.Stderr()
	for _, name := range []string{"XDG_CONFIG_HOME", "GORACE", "GOCOVERDIR", urlVariable} {
		cmd.Env = append(cmd.Env, name+"="+ts.Getenv(name))
	}
	ts.Check(cmd.Start())
	ts.Check(theirs.Close())
	out, err := io.ReadAll(ours)
	ts.Check(err)
	ts.Check(cmd.Wait())
	ts.Check(os.WriteFile(ts.MkAbs("socket.out"), out, 0o600))
}
