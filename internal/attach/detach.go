package attach

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"
)

const (
	// busyTimeout lets udev finish with a device that has just been written.
	busyTimeout = 2 * time.Second
	exitTimeout = time.Minute
	pollPause   = 50 * time.Millisecond
)

// Detached describes a device that is gone.
type Detached struct {
	Name   string `json:"name"`
	Device string `json:"device"`
	// Failure, unless empty, says why writes since the last flush may be lost.
	Failure string `json:"failure,omitempty"`
}

// Detach flushes and disconnects a device that nothing uses, and waits for its supervisor
// to exit. With force it does neither check nor flush, and waits for no server.
func Detach(name string, force bool) (Detached, error) {
	if err := checkTool(); err != nil {
		return Detached{}, err
	}
	p := runFilesOf(name)
	r, err := p.load()
	if errors.Is(err, fs.ErrNotExist) {
		return Detached{}, fmt.Errorf("%s is not attached on this machine: give the name that 'varve attach' was given", name)
	} else if err != nil {
		return Detached{}, err
	}
	if force && p.supervised() {
		_ = syscall.Kill(r.PID, syscall.SIGKILL) // it may just have exited
	}
	if r.connected() {
		if !force {
			var device *os.File
			if retry(busyTimeout, func() bool { device, err = openExclusive(r.Device); return err == nil }); err != nil {
				return Detached{}, err
			}
			defer func() { _ = device.Close() }() // until then nobody can mount it
			if err := p.flush(device); err != nil {
				return Detached{}, fmt.Errorf("cannot flush %s (%w): see 'varve volume info', then detach again, "+
					"or add --force to give up what was not flushed", r.Device, err)
			}
		}
		if err := disconnectDevice(r.Device); err != nil {
			return Detached{}, err
		}
	}
	var log *os.File
	if retry(exitTimeout, func() bool { log, err = p.lock(); return !errors.Is(err, errLocked) }); err != nil {
		return Detached{}, fmt.Errorf("%s is disconnected, but %w: detach again when the server is back, or add --force", r.Device, err)
	}
	defer func() { _ = log.Close() }() // nothing was written
	result := Detached{Name: name, Device: r.Device}
	if r, _ = p.load(); !r.Flushed {
		result.Failure = cmp.Or(r.Failure, "its supervisor was killed")
	}
	p.clear()
	return result, nil
}

// flush syncs the device, unless it has failed for good. With no supervisor, a sync could
// wait for requests that nobody will answer.
func (p runFiles) flush(device *os.File) error {
	failed := func() bool {
		r, _ := p.load()
		return r.Failure != "" || !p.supervised()
	}
	if failed() {
		return nil
	}
	if err := device.Sync(); err != nil && !retry(busyTimeout, failed) {
		return err
	}
	return nil
}

func (p runFiles) supervised() bool {
	log, err := p.lock()
	if err == nil {
		_ = log.Close() // nothing was written
	}
	return errors.Is(err, errLocked)
}

// retry reports whether done became true in time.
func retry(timeout time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(timeout); !done(); time.Sleep(pollPause) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
