package attach

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// runDirectory is emptied by a reboot, as the devices are.
const runDirectory = "/run/varve-attach"

// Attachment describes a device.
type Attachment struct {
	Name        string `json:"name"`
	Device      string `json:"device"`
	SizeBytes   int64  `json:"size_bytes"`
	ReadOnly    bool   `json:"read_only"`
	Connections int    `json:"connections"`
	// PID is the supervisor's, and Log the file that it writes to.
	PID int    `json:"pid"`
	Log string `json:"log"`
}

// state is what a supervisor saves in a file for Detach to read.
type state struct {
	Attachment
	// Connector is the ID of the process that the kernel says connected the device. If the
	// kernel later names another, the device has been given to somebody else.
	Connector string `json:"connector"`
	// Flushed says that the supervisor ended with nothing lost, and Failure why it did not.
	Flushed bool   `json:"flushed"`
	Failure string `json:"failure,omitempty"`
}

func connector(device string) string {
	pid, _ := os.ReadFile(filepath.Join("/sys/block", filepath.Base(device), "pid")) // absent unless connected
	return strings.TrimSpace(string(pid))
}

func (r state) connected() bool { return r.Connector != "" && connector(r.Device) == r.Connector }

// runFiles is the common prefix of the paths of an attachment's log, socket and state.
type runFiles string

// runFilesOf hashes the name, which may be too long for a socket's path.
func runFilesOf(name string) runFiles {
	sum := sha256.Sum256([]byte(name))
	return runFiles(fmt.Sprintf("%s/%.40s-%x", runDirectory, name, sum[:8]))
}

func (p runFiles) log() string    { return string(p) + ".log" }
func (p runFiles) socket() string { return string(p) + ".sock" }
func (p runFiles) state() string  { return string(p) + ".json" }

func (p runFiles) load() (r state, err error) {
	encoded, err := os.ReadFile(p.state())
	if err == nil {
		err = json.Unmarshal(encoded, &r)
	}
	return r, err
}

func (p runFiles) save(r state) error {
	encoded, err := json.Marshal(r)
	if err == nil {
		err = os.WriteFile(p.state()+".new", encoded, 0o600)
	}
	if err != nil {
		return err
	}
	return os.Rename(p.state()+".new", p.state())
}

var errLocked = errors.New("a supervisor is running")

// lock opens the log, whose lock a supervisor holds until it exits.
func (p runFiles) lock() (*os.File, error) {
	if err := os.MkdirAll(runDirectory, 0o700); err != nil {
		return nil, err
	}
	log, err := os.OpenFile(p.log(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(log.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		err = errLocked
	} else if opened, statErr := log.Stat(); err == nil {
		if named, _ := os.Stat(p.log()); statErr == nil && os.SameFile(opened, named) {
			return log, nil
		}
		err = errLocked // whoever held it has just removed the file
	}
	_ = log.Close() // nothing was written
	return nil, err
}

// clear removes the files. The caller has the lock.
func (p runFiles) clear() {
	for _, path := range []string{p.socket(), p.state(), p.log()} {
		_ = os.Remove(path) // one that stays is replaced by the next attachment
	}
}
