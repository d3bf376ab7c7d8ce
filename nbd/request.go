package nbd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
)

var be = binary.BigEndian

// request is a command that has been read.
type request struct {
	flags, command uint16
	cookie         uint64
	offset, length int64
	arrived        time.Duration
}

func parseRequest(header []byte) (request, error) {
	r := request{
		flags: be.Uint16(header[4:]), command: be.Uint16(header[6:]), cookie: be.Uint64(header[8:]),
		offset: int64(be.Uint64(header[16:])), length: int64(be.Uint32(header[24:])),
	}
	switch {
	case be.Uint32(header) != nbdproto.MagicRequest:
		return r, errors.New("malformed request")
	case r.command == nbdproto.CmdWrite && r.length > maxPayloadBytes:
		return r, fmt.Errorf("oversized write of %d bytes", r.length)
	}
	return r, nil
}

// changes reports whether the request changes the export's content.
func (r *request) changes() bool {
	return r.command == nbdproto.CmdWrite || r.command == nbdproto.CmdTrim || r.command == nbdproto.CmdWriteZeroes
}

func (r *request) span() span { return span{r.offset, r.offset + r.length} }

// refusal is an error with the number that the protocol gives it.
type refusal struct {
	errno   uint32
	message string
}

func (r *refusal) Error() string { return r.message }

var (
	errUnknownCommand = &refusal{nbdproto.ErrnoInvalid, "unknown command"}
	errBadFlags       = &refusal{nbdproto.ErrnoInvalid, "the command does not take these flags"}
	errReadOnly       = &refusal{nbdproto.ErrnoPerm, "the export is read-only"}
	errPastEnd        = &refusal{nbdproto.ErrnoInvalid, "the range passes the end of the export"}
	errWritePastEnd   = &refusal{nbdproto.ErrnoNoSpace, "the range passes the end of the export"}
	errTooLong        = &refusal{nbdproto.ErrnoOverflow, "a read may have 32 MiB at most"}
	errTooLongSimple  = &refusal{nbdproto.ErrnoInvalid, errTooLong.message}
	errNoContext      = &refusal{nbdproto.ErrnoInvalid, "block status needs a metadata context and a length"}
	errNotFast        = &refusal{nbdproto.ErrnoNotSup, "zeros that are not a hole are no faster than a write"}
	errShutdown       = &refusal{nbdproto.ErrnoShutdown, "the server is ending the connection"}
)

func errnoOf(err error) uint32 {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.errno
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		return nbdproto.ErrnoNoSpace
	}
	return nbdproto.ErrnoIO
}

// validate is the one place where a request is checked.
func (c *conn) validate(r *request) error {
	allowed, pastEnd := uint16(nbdproto.FlagFUA), errPastEnd
	switch r.command {
	case nbdproto.CmdRead:
		if c.structured {
			allowed |= nbdproto.FlagDF
		}
	case nbdproto.CmdWrite:
		pastEnd = errWritePastEnd
	case nbdproto.CmdWriteZeroes:
		allowed, pastEnd = allowed|nbdproto.FlagNoHole|nbdproto.FlagFastZero, errWritePastEnd
	case nbdproto.CmdBlockStatus:
		if allowed |= nbdproto.FlagReqOne; len(c.contexts) == 0 || r.length == 0 {
			return errNoContext
		}
	case nbdproto.CmdFlush:
		r.offset, r.length = 0, 0 // reserved
	case nbdproto.CmdTrim, nbdproto.CmdCache:
	default:
		return errUnknownCommand
	}
	switch {
	case c.retired.Load() != nil:
		return errShutdown
	case r.changes() && c.order == nil:
		return errReadOnly
	case r.flags&^allowed != 0:
		return errBadFlags
	case r.offset < 0 || r.length > c.device.Size()-r.offset:
		return pastEnd
	case r.command == nbdproto.CmdRead && r.length > maxPayloadBytes && c.structured:
		return errTooLong
	case r.command == nbdproto.CmdRead && r.length > maxPayloadBytes:
		return errTooLongSimple
	case r.flags&nbdproto.FlagFastZero != 0 && !c.trims(r):
		return errNotFast
	}
	return nil
}
