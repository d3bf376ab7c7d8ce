package nbd

import (
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

func TestOptions(t *testing.T) {
	f := start(t, time.Minute)
	c := f.greet()
	info := func(name string) []byte { return append(nbdtest.String(name), 0, 1, 0, 3) }
	long := make([]byte, 1<<20)
	for _, test := range []struct {
		option   uint32
		data     []byte
		reply    uint32
		contains string
	}{
		{nbdproto.OptList, nil, nbdproto.RepAck, "\x00\x00\x00\x04disk"},
		{nbdproto.OptList, []byte{0}, nbdproto.RepErrInvalid, ""},
		{nbdproto.OptStartTLS, nil, nbdproto.RepErrPolicy, "no certificate"},
		{999, []byte("anything"), nbdproto.RepErrUnsup, ""},
		{nbdproto.OptInfo, info("disk"), nbdproto.RepAck, "\x00\x00\x00\x00\x00\x00\x02\x80\x00\x00\x0d\x6d"},
		{nbdproto.OptInfo, info(""), nbdproto.RepAck, "\x00\x03\x00\x00\x00\x01\x00\x00\x10\x00\x02\x00\x00\x00"},
		{nbdproto.OptGo, info("other"), nbdproto.RepErrUnknown, `no such volume "other"`},
		{nbdproto.OptGo, info("disk\x00"), nbdproto.RepErrInvalid, ""},
		{nbdproto.OptGo, info("disk\xff"), nbdproto.RepErrInvalid, ""},
		{nbdproto.OptGo, info(strings.Repeat("a", nbdproto.MaxStringBytes+1)), nbdproto.RepErrInvalid, ""},
		{999, long, nbdproto.RepErrUnsup, ""},
		{nbdproto.OptList, long, nbdproto.RepErrInvalid, ""},
		{nbdproto.OptGo, long, nbdproto.RepErrTooBig, ""},
		{nbdproto.OptListMetaContext, long, nbdproto.RepErrTooBig, ""},
		{nbdproto.OptGo, info("disk")[:9], nbdproto.RepErrInvalid, ""},
		{nbdproto.OptGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, nbdproto.RepErrInvalid, ""},
		{nbdproto.OptSetMetaContext, query("disk", allocationContext), nbdproto.RepErrInvalid, ""},
		{nbdproto.OptStructuredReply, []byte{0}, nbdproto.RepErrInvalid, ""},
		{nbdproto.OptStructuredReply, nil, nbdproto.RepAck, ""},
		{nbdproto.OptInfo, info("disk"), nbdproto.RepAck, "\x0d\xed"},
		{nbdproto.OptListMetaContext, query("disk"), nbdproto.RepAck, allocationContext},
		{nbdproto.OptListMetaContext, query("disk", "x:y", "base:"), nbdproto.RepAck, allocationContext},
		{nbdproto.OptSetMetaContext, query("disk", allocationContext), nbdproto.RepAck, allocationContext},
		{nbdproto.OptListMetaContext, query("disk", "x-varve:"), nbdproto.RepAck, "x-varve:changed:b"},
		{nbdproto.OptSetMetaContext, query("disk", "qemu:dirty-bitmap:a", "qemu:dirty-bitmap:none"), nbdproto.RepAck, "\x01qemu:dirty-bitmap:a"},
		{nbdproto.OptSetMetaContext, query("disk", allocationContext, "x-varve:changed:a", "x-varve:changed:b", "qemu:dirty-bitmap:a", "qemu:dirty-bitmap:b"), nbdproto.RepErrTooBig, ""},
		{nbdproto.OptSetMetaContext, query("other", allocationContext), nbdproto.RepErrUnknown, ""},
		{nbdproto.OptSetMetaContext, append(nbdtest.String("disk"), 0xff, 0xff, 0xff, 0xff), nbdproto.RepErrInvalid, ""},
		{nbdproto.OptAbort, nil, nbdproto.RepAck, ""},
	} {
		if got := f.option(c, test.option, test.data, test.reply); !strings.Contains(got, test.contains) {
			t.Errorf("option %d: %q lacks %q", test.option, got, test.contains)
		}
	}
	f.closed(c)
}

func TestExportName(t *testing.T) {
	f := start(t, time.Minute)
	for flags, length := range map[byte]int{0: 134, 1: 134, 3: 10} {
		raw, err := net.Dial("tcp", f.address)
		f.must(err)
		c := &nbdtest.Conn{Conn: raw}
		f.send(c, []byte{0, 0, 0, flags})
		f.must(c.SendOption(nbdproto.OptExportName, []byte("disk")))
		p := make([]byte, 18+length)
		if _, err := io.ReadFull(c, p); err != nil || be.Uint64(p[18:]) != testBytes {
			t.Fatalf("%x, %v", p, err)
		}
		f.do(c, nbdtest.Request{Command: nbdtest.Read, Length: 1})
		f.must(c.Close())
	}
	c := f.greet()
	f.must(c.SendOption(nbdproto.OptExportName, []byte("other")))
	f.closed(c)
}

func TestBadFrameClosesOnlyItsConnection(t *testing.T) {
	f := start(t, time.Minute)
	bystander := f.dial(false)
	for _, frame := range []string{"NOTMAGIC\x00\x00\x00\x03\x00\x00\x00\x00", "IHAVEOPT\x00\x00\x00\x07\xff\xff\xff\xff"} {
		c := f.greet()
		f.send(c, []byte(frame))
		f.closed(c)
	}
	for _, frame := range [][]byte{make([]byte, 28), nbdtest.Request{Command: nbdtest.Write, Length: maxPayloadBytes + 1}.Encode()} {
		c := f.dial(false)
		f.send(c, frame)
		f.closed(c)
	}
	f.do(bystander, nbdtest.Request{Command: nbdtest.Flush})
}

func TestAStalledHandshakeIsClosed(t *testing.T) {
	f := start(t, 100*time.Millisecond)
	c, err := net.Dial("tcp", f.address)
	f.must(err)
	f.closed(c)
	f.must(c.Close())
}

func TestMessagesAreProtocolStrings(t *testing.T) {
	for _, message := range []string{"a\x00b", "a\xffb", "a" + strings.Repeat("é", nbdproto.MaxStringBytes)} {
		if got := displayable(message); got == "" || !validString([]byte(got)) {
			t.Errorf("%.20q became %.20q", message, got)
		}
	}
}

func TestFailedSelectionReplacesTheLastOne(t *testing.T) {
	f := start(t, time.Minute)
	c := f.greet()
	f.option(c, nbdproto.OptStructuredReply, nil, nbdproto.RepAck)
	f.option(c, nbdproto.OptSetMetaContext, query("disk", allocationContext), nbdproto.RepAck)
	f.option(c, nbdproto.OptSetMetaContext, make([]byte, maxOptionBytes+1), nbdproto.RepErrTooBig)
	_, err := c.Go("disk")
	f.must(err)
	if _, err := c.Do(req{Command: nbdproto.CmdBlockStatus, Length: 1}); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("block status gave %v", err)
	}
}
