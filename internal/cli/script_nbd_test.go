package cli

import (
	"errors"
	"syscall"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/varve-storage/varve/internal/nbdtest"
)

// attach NAME connects to a volume until the transcript or the server ends.
func (f *fixture) attach(ts *testscript.TestScript, args []string) {
	conn, err := nbdtest.Dial("tcp", ts.Getenv("NBD"), args[0])
	ts.Check(err)
	ts.Defer(func() { _ = conn.Close() })
	f.conn = conn
}

// write TEXT writes at the start of the volume, and does not flush.
func (f *fixture) write(ts *testscript.TestScript, args []string) {
	ts.Check(f.conn.Write([]byte(args[0]), 0, false))
}

// read TEXT checks that the volume starts with TEXT.
func (f *fixture) read(ts *testscript.TestScript, args []string) {
	got := make([]byte, len(args[0]))
	if err := f.conn.Read(got, 0); err != nil || string(got) != args[0] {
		ts.Fatalf("read %q and %v, want %q", got, err, args[0])
	}
}

// unreadable checks that reading the start of the volume gives an I/O error.
func (f *fixture) unreadable(ts *testscript.TestScript, _ []string) {
	if err := f.conn.Read(make([]byte, 1), 0); !errors.Is(err, syscall.EIO) {
		ts.Fatalf("got %v, want an I/O error", err)
	}
}

// dropped checks that the server ends the connection.
func (f *fixture) dropped(ts *testscript.TestScript, _ []string) {
	for hung := time.Now().Add(hangTimeout); ; {
		if err := f.conn.Flush(); err == nil || time.Now().After(hung) {
			ts.Fatalf("a flush gave %v", err)
		} else if !errors.Is(err, syscall.EIO) {
			return
		}
	}
}
