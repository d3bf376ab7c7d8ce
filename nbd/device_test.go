package nbd

import (
	"bytes"
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

// wrapped serves the test's memory through a function that may hide or replace its methods.
type wrapped struct {
	Exports
	wrap func(Device) Device
}

func (w wrapped) Open(name string, client Client) (Device, error) {
	d, err := w.Exports.Open(name, client)
	return w.wrap(d), err
}

func startWrapped(t *testing.T, wrap func(Device) Device) fixture {
	return start(t, time.Minute, func(s *Server) { s.exports = wrapped{s.exports, wrap} })
}

func TestADeviceNeedsNoOptionalInterface(t *testing.T) {
	f := startWrapped(t, func(d Device) Device { return struct{ Device }{d} })
	c := f.greet()
	info := f.option(c, nbdproto.OptInfo, append(nbdtest.String("disk"), 0, 0), nbdproto.RepAck)
	const want = nbdproto.ExportHasFlags | nbdproto.ExportFlush | nbdproto.ExportMultiConn | nbdproto.ExportCache |
		nbdproto.ExportFUA | nbdproto.ExportZeroes | nbdproto.ExportFastZero
	if flags := be.Uint16([]byte(info[10:])); flags != want {
		t.Errorf("the export has the flags %#x, want %#x", flags, want)
	}
	if contexts := f.option(c, nbdproto.OptListMetaContext, query("disk"), nbdproto.RepAck); contexts[4:] != allocationContext {
		t.Errorf("the export has the contexts %q", contexts)
	}

	c = f.dial(true)
	f.do(c, nbdtest.Request{Command: nbdproto.CmdWrite, Data: []byte("abcdef")})
	f.do(c, nbdtest.Request{Command: nbdproto.CmdWriteZeroes, Offset: 1, Length: 2})
	f.do(c, nbdtest.Request{Command: nbdproto.CmdTrim, Offset: 4, Length: 1}) // which was not offered
	f.do(c, nbdtest.Request{Command: nbdproto.CmdCache, Length: 6})
	if _, err := c.Do(nbdtest.Request{Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.FlagFastZero, Length: 6}); !errors.Is(err, syscall.Errno(nbdproto.ErrnoNotSup)) {
		t.Errorf("a fast zeroing gave %v", err)
	}
	if got := f.do(c, nbdtest.Request{Command: nbdproto.CmdRead, Length: 6}); string(got) != "a\x00\x00d\x00f" {
		t.Errorf("read %q", got)
	}
	allocated := be.AppendUint32(be.AppendUint32(be.AppendUint32(nil, 1), testBytes), 0)
	if got := f.do(c, nbdtest.Request{Command: nbdproto.CmdBlockStatus, Length: testBytes}); !bytes.Equal(got, allocated) {
		t.Errorf("the block status is %x, want %x", got, allocated)
	}
}

// short breaks the rules of io.ReaderAt and io.WriterAt: it does part of the work with no error.
type short struct{ Device }

func (short) ReadAt(p []byte, _ int64) (int, error)  { return len(p) - 1, nil }
func (short) WriteAt(p []byte, _ int64) (int, error) { return len(p) - 1, nil }

func TestAShortReadOrWriteIsAnError(t *testing.T) {
	f := startWrapped(t, func(d Device) Device { return short{d} })
	c := f.dial(false)
	for _, r := range []nbdtest.Request{
		{Command: nbdproto.CmdRead, Length: 6},
		{Command: nbdproto.CmdWrite, Data: []byte("abcdef")},
		{Command: nbdproto.CmdWriteZeroes, Length: 6},
	} {
		if _, err := c.Do(r); !errors.Is(err, syscall.EIO) {
			t.Errorf("command %d gave %v", r.Command, err)
		}
	}
}

// fixedExtents gives every extent the same length, whatever it is asked.
type fixedExtents struct {
	Device
	length int64
}

func (d fixedExtents) Extent(_, _ int64) (int64, bool, error) { return d.length, true, nil }

func TestAnExtentOfTheWrongLengthNeverReachesTheClient(t *testing.T) {
	status := func(length int64) ([]byte, error) {
		f := startWrapped(t, func(d Device) Device { return fixedExtents{d, length} })
		return f.dial(true).Do(nbdtest.Request{Command: nbdproto.CmdBlockStatus, Length: 6})
	}
	want := be.AppendUint32(be.AppendUint32(be.AppendUint32(nil, 1), 6), 0)
	if got, err := status(4096); err != nil || !bytes.Equal(got, want) {
		t.Errorf("a long extent gave %x and %v, want %x", got, err, want)
	}
	if got, err := status(0); !errors.Is(err, syscall.EIO) {
		t.Errorf("an empty extent gave %x and %v", got, err)
	}
}
