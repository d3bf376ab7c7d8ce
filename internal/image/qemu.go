package image

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/varve-storage/varve/internal/nbdclient"
)

const (
	// toolTimeout bounds a tool's start, and each request to it.
	toolTimeout     = 10 * time.Minute
	maxMessageBytes = 2 << 10
)

func checkTools(format Format) error {
	for _, name := range []string{"qemu-img", "qemu-nbd"} {
		if _, err := exec.LookPath(name); err != nil {
			return fmt.Errorf("a %s image needs %s, which is not installed: install the package qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, Arch)", format, name)
		}
	}
	return nil
}

// tool is a run of one of QEMU's programs. A path in its arguments must be absolute, as
// that is neither an option nor a protocol.
type tool struct {
	*exec.Cmd
	outputHead
}

// outputHead is the start of what a program writes.
type outputHead struct{ text []byte }

func (m *outputHead) Write(p []byte) (int, error) {
	m.text = append(m.text, p[:min(len(p), maxMessageBytes-len(m.text))]...)
	return len(p), nil
}

func newTool(ctx context.Context, name string, args ...string) *tool {
	t := &tool{Cmd: exec.CommandContext(ctx, name, args...)}
	t.Stderr = &t.outputHead
	return t
}

// explain adds the words of a tool that has exited to its error.
func (t *tool) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w: %s", t.Args[0], err, strings.Join(strings.Fields(string(t.text)), " "))
}

func qemuImg(ctx context.Context, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, toolTimeout)
	defer cancel()
	t := newTool(ctx, "qemu-img", args...)
	out, err := t.Output()
	return out, t.explain(err)
}

// qemuDisk is an image file that qemu-nbd serves to this process alone.
type qemuDisk struct {
	conn   *nbdclient.Conn
	server *tool
	exited chan struct{}
	err    error // set before exited is closed
}

func openQEMUDisk(ctx context.Context, path string, format Format, flags ...string) (*qemuDisk, error) {
	private, err := os.MkdirTemp("", "varve")
	if err == nil {
		private, err = filepath.Abs(private)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(private) }() // the socket's name is needed only to connect
	socket := filepath.Join(private, "nbd")
	d := &qemuDisk{exited: make(chan struct{}), server: newTool(ctx, "qemu-nbd", append(flags, "--format", string(format), "--socket", socket, path)...)}
	if err := d.server.Start(); err != nil {
		return nil, err
	}
	go func() {
		d.err = d.server.Wait()
		close(d.exited)
	}()
	for deadline := time.Now().Add(toolTimeout); ; {
		var conn net.Conn
		if conn, err = net.Dial("unix", socket); err == nil {
			if d.conn, err = nbdclient.Open(ctx, conn, "", nil); err == nil {
				return d, nil
			}
			break
		}
		select {
		case <-d.exited:
		case <-time.After(5 * time.Millisecond):
			if time.Now().Before(deadline) {
				continue
			}
		}
		break
	}
	return nil, d.abort(err)
}

func (d *qemuDisk) do(r nbdclient.Request) error {
	defer time.AfterFunc(toolTimeout, d.conn.Close).Stop()
	err := d.conn.Do(r)
	if errors.Is(err, syscall.ENOSPC) || err == nil {
		return err
	}
	return d.abort(err)
}

func (d *qemuDisk) ReadAt(p []byte, off int64) (int, error) {
	if err := d.do(nbdclient.Request{Command: nbdclient.Read, Offset: off, Length: uint32(len(p)), Data: p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (d *qemuDisk) write(offset int64, p []byte) error {
	return d.do(nbdclient.Request{Command: nbdclient.Write, Offset: offset, Length: uint32(len(p)), Data: p})
}

// finish flushes, and lets the server close the image, which it does when its client goes.
func (d *qemuDisk) finish() error {
	if err := d.do(nbdclient.Request{Command: nbdclient.Flush}); err != nil {
		return err
	}
	d.conn.Close()
	select {
	case <-d.exited:
		return d.server.explain(d.err)
	case <-time.After(toolTimeout):
		return d.abort(os.ErrDeadlineExceeded)
	}
}

// abort ends the server, if it still runs, and explains an error.
func (d *qemuDisk) abort(err error) error {
	_ = d.server.Process.Kill() // it may have exited
	<-d.exited
	return d.server.explain(err)
}
