package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

type req = nbdtest.Request

func TestDataCommands(t *testing.T) {
	f := start(t, time.Minute)
	for mode := range 4 {
		f.slow.Store(mode >= 2)
		c := f.dial(mode%2 == 0)
		for _, n := range []uint32{0, 1, 4096, smallBytes, smallBytes + 1, []uint32{1 << 20, maxPayloadBytes}[mode/3]} {
			data, before := bytes.Repeat([]byte{byte(n) + 7}, int(n)), f.commits.Load()
			for _, wipe := range []req{{Command: nbdproto.CmdTrim}, {Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.FlagFastZero}, {Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.FlagNoHole}} {
				f.do(c, req{Command: nbdproto.CmdWrite, Flags: nbdproto.FlagFUA, Offset: 3, Data: data})
				f.do(c, req{Command: nbdproto.CmdCache, Offset: 3, Length: n})
				got := f.do(c, req{Command: nbdproto.CmdRead, Offset: 3, Length: n})
				wipe.Flags, wipe.Offset, wipe.Length = wipe.Flags|nbdproto.FlagFUA, 3, n
				f.do(c, wipe)
				if !bytes.Equal(got, data) || !bytes.Equal(f.do(c, req{Command: nbdproto.CmdRead, Offset: 3, Length: n}), make([]byte, n)) {
					t.Fatalf("mode %d, %d bytes, %+v: wrong data", mode, n, wipe)
				}
			}
			if f.do(c, req{Command: nbdproto.CmdFlush}); n > 0 && f.commits.Load()-before != 7 {
				t.Fatalf("six FUA requests and a flush made %d commits", f.commits.Load()-before)
			}
		}
	}
}

func TestBadRequestGetsItsErrorAndTheConnectionLives(t *testing.T) {
	f := start(t, time.Minute)
	simple, structured := f.dial(false), f.dial(true)
	const invalid, noSpace = syscall.Errno(22), syscall.Errno(28)
	for _, test := range []struct {
		r                  req
		simple, structured error
	}{
		{req{Command: nbdproto.CmdRead, Offset: testBytes, Length: 1}, invalid, invalid},
		{req{Command: nbdproto.CmdRead, Offset: 1<<64 - 1, Length: 2}, invalid, invalid},
		{req{Command: nbdproto.CmdRead, Length: maxPayloadBytes + 1}, invalid, syscall.Errno(75)},
		{req{Command: nbdproto.CmdRead, Flags: nbdproto.FlagDF, Length: 1}, invalid, nil},
		{req{Command: nbdproto.CmdWrite, Offset: testBytes - 1, Data: []byte("ab")}, noSpace, noSpace},
		{req{Command: nbdproto.CmdWrite, Offset: 1 << 63, Data: make([]byte, 1<<20)}, noSpace, noSpace},
		{req{Command: nbdproto.CmdWrite, Flags: 1 << 9, Data: []byte("ab")}, invalid, invalid},
		{req{Command: nbdproto.CmdWriteZeroes, Offset: 1, Length: testBytes}, noSpace, noSpace},
		{req{Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.FlagNoHole | nbdproto.FlagFastZero, Length: 1}, syscall.Errno(95), syscall.Errno(95)},
		{req{Command: nbdproto.CmdTrim, Offset: 1, Length: testBytes}, invalid, invalid},
		{req{Command: nbdproto.CmdCache, Flags: nbdproto.FlagNoHole, Length: 1}, invalid, invalid},
		{req{Command: nbdproto.CmdBlockStatus, Length: 1}, invalid, nil},
		{req{Command: nbdproto.CmdBlockStatus, Offset: testBytes, Length: 1}, invalid, invalid},
		{req{Command: 99}, invalid, invalid},
	} {
		for c, want := range map[*nbdtest.Conn]error{simple: test.simple, structured: test.structured} {
			if _, err := c.Do(test.r); !errors.Is(err, want) {
				t.Errorf("command %d at %d: %v, want %v", test.r.Command, test.r.Offset, err, want)
			}
		}
	}
	f.slow.Store(true)
	for cause, want := range map[error]error{fmt.Errorf("full: %w", syscall.ENOSPC): noSpace, io.ErrClosedPipe: syscall.Errno(5)} {
		f.beforeWrite.Store(new(func() error { return cause }))
		if _, err := simple.Do(req{Command: nbdproto.CmdWrite, Data: []byte("a")}); !errors.Is(err, want) {
			t.Errorf("%v became %v", cause, err)
		}
	}
	if got := f.server.Stats().Commands["write"].Errors; got != 8 {
		t.Errorf("%d failed writes were counted", got)
	}
}

func TestBlockStatus(t *testing.T) {
	f := start(t, time.Minute)
	c := f.dial(true)
	f.do(c, req{Command: nbdproto.CmdWrite, Offset: 10, Data: []byte("abc")})
	for flags, want := range map[uint16]string{
		0: "00000001" + "0000000800000003" + "0000000300000000" + "0000000900000003", nbdproto.FlagReqOne: "00000001" + "0000000800000003",
	} {
		if got := fmt.Sprintf("%x", f.do(c, req{Command: nbdproto.CmdBlockStatus, Flags: flags, Offset: 2, Length: 20})); got != want {
			t.Errorf("flags %d: %s, want %s", flags, got, want)
		}
	}
}

// blockWrite sends a write that waits in the device until release is called.
func (f fixture) blockWrite(c *nbdtest.Conn, r req) (release func()) {
	entered, gate := make(chan struct{}), make(chan struct{})
	f.slow.Store(true)
	f.beforeWrite.Store(new(func() error { close(entered); <-gate; return nil }))
	f.send(c, r.Encode())
	<-entered
	f.slow.Store(false)
	return func() { close(gate) }
}

func TestWaitingRequestHoldsUpNoOtherAndOutlivesDisconnect(t *testing.T) {
	f := start(t, time.Minute)
	c, waiting := f.dial(false), req{Command: nbdproto.CmdWrite, Offset: 1, Data: []byte("a")}
	release := f.blockWrite(c, waiting)
	f.do(c, req{Command: nbdproto.CmdRead, Offset: 2, Length: 1})
	f.send(c, req{Command: nbdproto.CmdDisconnect}.Encode())
	release()
	_, err := c.Reply(waiting)
	f.must(err)
	f.closed(c)
}

func TestNoOldWriteLandsAfterAReconnection(t *testing.T) {
	f := start(t, time.Minute)
	old := f.dial(false)
	release := f.blockWrite(old, req{Command: nbdproto.CmdWrite, Data: []byte("old")})
	f.must(old.Close())
	time.AfterFunc(100*time.Millisecond, release)
	c := f.dial(false)
	if got := f.do(c, req{Command: nbdproto.CmdRead, Length: 3}); string(got) != "old" {
		t.Fatalf("the new connection started before the old write ended, and read %q", got)
	}
}

func TestClientsThatHoldTheServersBudgetStarveNoOther(t *testing.T) {
	f := start(t, time.Minute)
	f.must(f.server.budget.Acquire(t.Context(), maxServerBytes))
	defer f.server.budget.Release(maxServerBytes)
	f.slow.Store(true)
	c, r := f.dial(false), req{Command: nbdproto.CmdRead, Length: 1 << 20}
	f.send(c, slices.Repeat(r.Encode(), 8))
	for range 8 {
		_, err := c.Reply(r)
		f.must(err)
	}
}

func TestCachedRequestsDoNotAllocate(t *testing.T) {
	f := start(t, time.Minute)
	c := f.dial(true)
	requests := append(req{Command: nbdproto.CmdWrite, Data: make([]byte, 4096)}.Encode(), req{Command: nbdproto.CmdRead, Length: 4096}.Encode()...)
	replies := make([]byte, 16+28+4096)
	allocations := testing.AllocsPerRun(200, func() {
		f.send(c, requests)
		_, err := io.ReadFull(c, replies)
		f.must(err)
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
