package nbd

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

func TestLargeRequestsNeedNoSharedMemory(t *testing.T) {
	f := start(t, time.Minute)
	f.must(f.server.budget.Acquire(t.Context(), maxServerBytes))
	defer f.server.budget.Release(maxServerBytes)
	c, err := nbdtest.Dial("tcp", f.address, "disk")
	f.must(err)
	want, got := make([]byte, 5<<20), make([]byte, 5<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want) // it cannot fail
	if err := c.Write(want, testBytes-1, false); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a write past the end gave %v", err)
	}
	f.must(errors.Join(c.Write(want, 777, true), c.Read(got, 777), c.Close()))
	if !bytes.Equal(got, want) || f.commits.Load() != 1 {
		t.Fatalf("wrong data, or %d commits", f.commits.Load())
	}
}

func TestStructuredReadInPiecesSurvivesALateError(t *testing.T) {
	f := start(t, time.Minute)
	f.must(f.server.budget.Acquire(t.Context(), maxServerBytes))
	defer f.server.budget.Release(maxServerBytes)
	c, want := f.dial(true), bytes.Repeat([]byte("abc"), 1<<20)
	f.do(c, req{Command: nbdproto.CmdWrite, Data: want})
	var reads atomic.Int32
	f.beforeRead.Store(new(func() error {
		if reads.Add(1) == 5 { // the middle piece, when it is read again
			return syscall.EIO
		}
		return nil
	}))
	read := req{Command: nbdproto.CmdRead, Flags: nbdproto.FlagDF, Length: uint32(len(want))}
	first := f.do(c, read)
	if _, err := c.Do(read); !errors.Is(err, syscall.EIO) {
		t.Fatalf("the failing read gave %v", err)
	}
	if !bytes.Equal(first, want) || !bytes.Equal(f.do(c, read), want) {
		t.Fatal("wrong data")
	}
}
