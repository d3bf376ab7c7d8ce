package attach

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

const (
	// supervisorVariable is set in the environment of a supervisor.
	supervisorVariable = "VARVE_ATTACH_SUPERVISOR"
	// reportDescriptor is where it writes its state once the device is ready, or cannot be.
	reportDescriptor = 3
	startTimeout     = 2 * time.Minute
)

// IsSupervisor reports whether Start started this process, which must then call
// Supervise or Decline.
func IsSupervisor() bool { return os.Getenv(supervisorVariable) != "" }

// Start runs this program again with the same arguments, in the background, and returns
// once that has a device ready.
func Start(name string) (Attachment, error) {
	if err := checkTool(); err != nil {
		return Attachment{}, err
	}
	if err := loadDriver(); err != nil {
		return Attachment{}, err
	}
	p := runFilesOf(name)
	log, err := p.lock()
	if err == nil {
		defer func() { _ = log.Close() }() // the supervisor has its own
	} else if !errors.Is(err, errLocked) {
		return Attachment{}, err
	}
	if old, _ := p.load(); old.connected() {
		return Attachment{}, fmt.Errorf("%s is already attached as %s: use that, or run 'varve detach %[1]s' first", name, old.Device)
	} else if err != nil {
		return Attachment{}, fmt.Errorf("%s is being attached or detached: try again in a moment", name)
	}
	r, err := spawn(log)
	if err != nil {
		err = fmt.Errorf("start the supervisor of %s: %w; see %s", name, err, p.log())
	} else if r.Failure != "" {
		p.clear()
		err = errors.New(r.Failure)
	}
	return r.Attachment, err
}

func spawn(log *os.File) (r state, err error) {
	program, err := os.Executable()
	if err != nil {
		return r, err
	}
	in, out, err := os.Pipe()
	if err != nil {
		return r, err
	}
	defer func() { _ = in.Close() }() // it was only read
	cmd := exec.Command(program, os.Args[1:]...)
	cmd.Env = append(os.Environ(), supervisorVariable+"=1")
	cmd.Stderr, cmd.ExtraFiles, cmd.SysProcAttr = log, []*os.File{out}, &syscall.SysProcAttr{Setsid: true}
	runtime.LockOSThread() // every thread of the child inherits the mark from this one
	markFlusher()
	err = cmd.Start()
	runtime.UnlockOSThread()
	if err = errors.Join(err, out.Close(), in.SetDeadline(time.Now().Add(startTimeout))); err != nil {
		return r, err
	}
	if err = json.NewDecoder(in).Decode(&r); err != nil || r.Failure != "" {
		_, _ = cmd.Process.Kill(), cmd.Wait() // the report says more than its status
	}
	return r, err
}

// Decline makes Start return an error, unless it has returned already.
func Decline(cause error) { _ = report(state{Failure: cause.Error()}) }

var reported bool

func report(r state) error {
	if reported {
		return nil
	}
	reported = true
	out := os.NewFile(reportDescriptor, "report")
	return errors.Join(json.NewEncoder(out).Encode(r), out.Close())
}
