package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

// fuzzedBytes is small, and yet lets a payload pass smallBytes.
const fuzzedBytes = 2*smallBytes + 100

type smallDisk struct{ *memory }

func (smallDisk) Size() int64 { return fuzzedBytes }

func (d smallDisk) Open(name string, client Client) (Device, error) {
	if _, err := d.memory.Open(name, client); err != nil {
		return nil, err
	}
	return d, nil
}

// pair connects to a new server, and checks at the end that it leaks no device and no budget.
func pair(t *testing.T) (fixture, *nbdtest.Conn) {
	m := &memory{data: make([]byte, fuzzedBytes)}
	f := fixture{T: t, memory: m, server: NewServer(smallDisk{m}, Options{Logger: slog.New(slog.DiscardHandler)})}
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	f.must(err)
	var ends [2]net.Conn
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "socket")
		ends[i], err = net.FileConn(file)
		f.must(errors.Join(err, file.Close()))
	}
	f.must(errors.Join(f.server.admit(ends[0]), ends[1].SetDeadline(time.Now().Add(time.Minute))))
	t.Cleanup(func() {
		f.must(errors.Join(ends[1].Close(), f.server.Shutdown(context.Background())))
		if m.open.Load() != 0 || !f.server.budget.TryAcquire(maxServerBytes) {
			t.Errorf("%d devices are open, or payload budget was lost", m.open.Load())
		}
	})
	_, err = io.ReadFull(ends[1], make([]byte, len("NBDMAGICIHAVEOPT")+2))
	f.must(err)
	return f, &nbdtest.Conn{Conn: ends[1]}
}

// finish sends p and hangs up, and returns what the server sent before it did so too.
func (f fixture) finish(c *nbdtest.Conn, p []byte) []byte {
	go func() { // the server may be the first to hang up
		_, _ = c.Write(p)
		_ = c.Conn.(*net.UnixConn).CloseWrite()
	}()
	replies, err := io.ReadAll(c)
	if !errors.Is(err, syscall.ECONNRESET) {
		f.must(err)
	}
	return replies
}

func framed(option uint32, data []byte) []byte {
	return append(be.AppendUint32([]byte("IHAVEOPT"), option), nbdtest.String(string(data))...)
}

// FuzzHandshake sends two well-framed options, so that their content is reached, and then
// anything. Each of the two must get a final reply.
func FuzzHandshake(f *testing.F) {
	disk := append(nbdtest.String("disk"), 0, 1, 0, nbdproto.InfoBlockSize)
	for option := range byte(12) {
		f.Add(byte(3), byte(nbdproto.OptStructuredReply), []byte{}, option, disk, framed(nbdproto.OptGo, disk))
		f.Add(byte(1), byte(nbdproto.OptStructuredReply), []byte{}, option, query("disk", allocationContext, "qemu:", "qemu:dirty-bitmap:a"), framed(nbdproto.OptGo, disk))
		f.Add(option, option, []byte("disk"), byte(nbdproto.OptList), []byte{}, framed(nbdproto.OptExportName, nil))
	}
	f.Fuzz(func(t *testing.T, flags, first byte, firstData []byte, second byte, secondData, rest []byte) {
		s, c := pair(t)
		s.send(c, []byte{0, 0, 0, flags})
		for i, option := range []uint32{uint32(first), uint32(second)} {
			data := [][]byte{firstData, secondData}[i]
			if flags|nbdproto.HandshakeNoZeroes != 3 || option == nbdproto.OptExportName || option == nbdproto.OptAbort || len(data) > maxOptionBytes {
				rest = append(framed(option, data), rest...)
				break
			}
			final, _, err := c.Option(option, data)
			s.must(err)
			if option > nbdproto.OptSetMetaContext && final != nbdproto.RepErrUnsup {
				t.Fatalf("the unknown option %d got the reply %#x", option, final)
			}
			if option == nbdproto.OptGo && final == nbdproto.RepAck {
				s.do(c, nbdtest.Request{Command: nbdtest.Read, Length: 1})
				break
			} else if s.open.Load() != 0 {
				t.Fatalf("option %d left the export open", option)
			}
		}
		s.finish(c, rest)
		if !bytes.Contains(rest, be.AppendUint32(nil, nbdproto.MagicRequest)) && slices.Max(s.data) != 0 {
			t.Fatal("the export changed with no request")
		}
	})
}

// FuzzRequests sends well-framed requests of 14 bytes of script each, compares the export
// with a model, and then sends anything.
func FuzzRequests(f *testing.F) {
	step := func(command, flags byte, offset uint64, length uint32) []byte {
		return be.AppendUint32(be.AppendUint64([]byte{command, flags}, offset), length)
	}
	for command := range byte(9) {
		for i, at := range []uint64{0, 511, fuzzedBytes - 1, 1 << 63} {
			script := slices.Concat(step(nbdproto.CmdWrite, nbdproto.FlagFUA, 3, smallBytes+1), step(command, byte(i), at, 4096), step(command, 0, at, 1<<31))
			f.Add(i%2 == 0, i < 2, script, nbdtest.Request{Command: uint16(command), Offset: at, Data: []byte("data")}.Encode())
		}
	}
	f.Fuzz(func(t *testing.T, structured, slow bool, script, rest []byte) {
		s, c := pair(t)
		s.slow.Store(slow)
		if s.send(c, []byte{0, 0, 0, 3}); structured {
			s.option(c, nbdproto.OptStructuredReply, nil, nbdproto.RepAck)
			s.option(c, nbdproto.OptSetMetaContext, query("disk", allocationContext), nbdproto.RepAck)
		}
		_, err := c.Go("disk")
		s.must(err)
		model := make([]byte, fuzzedBytes)
		for i := 0; i < 64 && len(script) >= 14; i, script = i+1, script[14:] {
			r := nbdtest.Request{Command: uint16(script[0]), Flags: uint16(script[1]), Offset: be.Uint64(script[2:]), Length: be.Uint32(script[10:])}
			if r.Command == nbdproto.CmdWrite {
				r.Length %= 2 * fuzzedBytes
				r.Data = bytes.Repeat([]byte{byte(i + 1)}, int(r.Length))
			}
			if r.Command != nbdproto.CmdDisconnect {
				s.compare(c, r, model)
			}
		}
		s.compare(c, nbdtest.Request{Command: nbdproto.CmdRead, Length: fuzzedBytes}, model)
		s.finish(c, rest)
	})
}

// compare does a request to both the export and its model.
func (f fixture) compare(c *nbdtest.Conn, r nbdtest.Request, model []byte) {
	data, err := c.Do(r)
	inside := r.Offset <= fuzzedBytes && uint64(r.Length) <= fuzzedBytes-r.Offset
	if _, refused := errors.AsType[syscall.Errno](err); refused && (!inside || r.Flags != 0 || r.Command >= nbdproto.CmdBlockStatus) {
		return
	}
	switch f.must(err); {
	case r.Command == nbdproto.CmdFlush:
	case !inside || r.Command > nbdproto.CmdBlockStatus:
		f.Fatalf("command %d for %d bytes at %d succeeded", r.Command, r.Length, r.Offset)
	case r.Command == nbdproto.CmdRead && !bytes.Equal(data, model[r.Offset:][:r.Length]):
		f.Fatalf("a read of %d bytes at %d gave wrong data", r.Length, r.Offset)
	case r.Command == nbdproto.CmdWrite:
		copy(model[r.Offset:], r.Data)
	case r.Command == nbdproto.CmdTrim || r.Command == nbdproto.CmdWriteZeroes:
		clear(model[r.Offset:][:r.Length])
	}
}
