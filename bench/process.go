package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"
)

const (
	startTimeout, startPollInterval = time.Minute, 2 * time.Millisecond
	stopTimeout                     = time.Minute
)

// process is a running server.
type process struct {
	terminate context.CancelFunc
	ended     chan struct{} // closed once it has exited and cmd and log may be read
	cmd       *exec.Cmd
	log       bytes.Buffer
	killed    bool
}

// start runs a server until the suite ends, and waits until it is ready.
func (b *bench) start(ready func() bool, args ...string) (*process, error) {
	p := &process{ended: make(chan struct{})}
	var ctx context.Context
	ctx, p.terminate = context.WithCancel(b.ctx)
	p.cmd = exec.CommandContext(ctx, args[0], args[1:]...)
	p.cmd.Env, p.cmd.Stderr, p.cmd.WaitDelay = environment(), &p.log, stopTimeout
	p.cmd.Cancel = func() error { return p.cmd.Process.Signal(syscall.SIGTERM) }
	if err := p.cmd.Start(); err != nil {
		p.terminate()
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // stop looks at the exit status
		close(p.ended)
	}()
	for timeout := time.After(startTimeout); !ready(); {
		select {
		case <-time.After(startPollInterval):
			continue
		case <-p.ended:
		case <-timeout:
		}
		return nil, errors.Join(fmt.Errorf("%s did not get ready", args[0]), p.stop())
	}
	b.processes = append(b.processes, p)
	return p, nil
}

func exists(path string) func() bool {
	return func() bool {
		_, err := os.Stat(path)
		return err == nil
	}
}

func (p *process) stop() error {
	p.terminate()
	<-p.ended
	if !p.killed && !p.cmd.ProcessState.Success() {
		return fmt.Errorf("%s ended with %s:\n%s", p.cmd.Path, p.cmd.ProcessState, &p.log)
	}
	return nil
}

func (p *process) kill() error {
	p.killed = true
	return errors.Join(p.cmd.Process.Kill(), p.stop())
}

// peakBytes returns the most memory that the process has had resident.
func (p *process) peakBytes() (float64, error) { return p.memoryBytes("VmHWM") }

// memoryBytes returns one of the sizes in /proc/PID/status.
func (p *process) memoryBytes(field string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	var kib float64
	_, rest, _ := bytes.Cut(status, []byte(field+":"))
	_, err = fmt.Sscan(string(rest), &kib)
	return kib * 1024, err
}

func (b *bench) stopAll() (err error) {
	for _, p := range slices.Backward(b.processes) {
		err = errors.Join(err, p.stop())
	}
	b.processes = nil
	return err
}

// output runs cmd and returns its standard output, or an error with its complaint.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s%s", cmd, err, stdout, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout, nil
}

// each runs commands in turn.
func (b *bench) each(commands ...[]string) error {
	for _, args := range commands {
		if _, err := output(exec.CommandContext(b.ctx, args[0], args[1:]...)); err != nil {
			return err
		}
	}
	return nil
}
