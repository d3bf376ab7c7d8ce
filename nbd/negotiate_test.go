package nbd

import (
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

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
		{optList, nil, repAck, "\x00\x00\x00\x04disk"},
		{optList, []byte{0}, repErrInvalid, ""},
		{optStartTLS, nil, repErrPolicy, "no certificate"},
		{999, []byte("anything"), repErrUnsup, ""},
		{optInfo, info("disk"), repAck, "\x00\x00\x00\x00\x00\x00\x02\x80\x00\x00\x0d\x6d"},
		{optInfo, info(""), repAck, "\x00\x03\x00\x00\x00\x01\x00\x00\x10\x00\x02\x00\x00\x00"},
		{optGo, info("other"), repErrUnknown, `no such volume "other"`},
		{optGo, info("disk\x00"), repErrInvalid, ""},
		{optGo, info("disk\xff"), repErrInvalid, ""},
		{optGo, info(strings.Repeat("a", maxStringBytes+1)), repErrInvalid, ""},
		{999, long, repErrUnsup, ""},
		{optList, long, repErrInvalid, ""},
		{optGo, long, repErrTooBig, ""},
		{optListMetaContext, long, repErrTooBig, ""},
		{optGo, info("disk")[:9], repErrInvalid, ""},
		{optGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, repErrInvalid, ""},
		{optSetMetaContext, query("disk", allocationContext), repErrInvalid, ""},
		{optStructuredReply, []byte{0}, repErrInvalid, ""},
		{optStructuredReply, nil, repAck, ""},
		{optInfo, info("disk"), repAck, "\x0d\xed"},
		{optListMetaContext, query("disk"), repAck, allocationContext},
		{optListMetaContext, query("disk", "x:y", "base:"), repAck, allocationContext},
		{optSetMetaContext, query("disk", allocationContext), repAck, allocationContext},
		{optListMetaContext, query("disk", "x-varve:"), repAck, "x-varve:changed:b"},
		{optSetMetaContext, query("disk", "qemu:dirty-bitmap:a", "qemu:dirty-bitmap:none"), repAck, "\x01qemu:dirty-bitmap:a"},
		{optSetMetaContext, query("disk", allocationContext, "x-varve:changed:a", "x-varve:changed:b", "qemu:dirty-bitmap:a", "qemu:dirty-bitmap:b"), repErrTooBig, ""},
		{optSetMetaContext, query("other", allocationContext), repErrUnknown, ""},
		{optSetMetaContext, append(nbdtest.String("disk"), 0xff, 0xff, 0xff, 0xff), repErrInvalid, ""},
		{optAbort, nil, repAck, ""},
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
		f.must(c.SendOption(optExportName, []byte("disk")))
		p := make([]byte, 18+length)
		if _, err := io.ReadFull(c, p); err != nil || be.Uint64(p[18:]) != testBytes {
			t.Fatalf("%x, %v", p, err)
		}
		f.do(c, nbdtest.Request{Command: nbdtest.Read, Length: 1})
		f.must(c.Close())
	}
	c := f.greet()
	f.must(c.SendOption(optExportName, []byte("other")))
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
	for _, message := range []string{"a\x00b", "a\xffb", "a" + strings.Repeat("é", maxStringBytes)} {
		if got := displayable(message); got == "" || !validString([]byte(got)) {
			t.Errorf("%.20q became %.20q", message, got)
		}
	}
}

func TestFailedSelectionReplacesTheLastOne(t *testing.T) {
	f := start(t, time.Minute)
	c := f.greet()
	f.option(c, optStructuredReply, nil, repAck)
	f.option(c, optSetMetaContext, query("disk", allocationContext), repAck)
	f.option(c, optSetMetaContext, make([]byte, maxOptionBytes+1), repErrTooBig)
	_, err := c.Go("disk")
	f.must(err)
	if _, err := c.Do(req{Command: cmdBlockStatus, Length: 1}); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("block status gave %v", err)
	}
}
