package nbd

import (
	"errors"
	"fmt"
	"syscall"
	"time"
)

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
	case be.Uint32(header) != magicRequest:
		return r, errors.New("malformed request")
	case r.command == cmdWrite && r.length > maxPayloadBytes:
		return r, fmt.Errorf("oversized write of %d bytes", r.length)
	}
	return r, nil
}

// changes reports whether the request changes the export's content.
func (r *request) changes() bool {
	return r.command == cmdWrite || r.command == cmdTrim || r.command == cmdWriteZeroes
}

func (r *request) span() span { return span{r.offset, r.offset + r.length} }

// refusal is an error with the number that the protocol gives it.
type refusal struct {
	errno   uint32
	message string
}

func (r *refusal) Error() string { return r.message }

var (
	errUnknownCommand = &refusal{errnoInvalid, "unknown command"}
	errBadFlags       = &refusal{errnoInvalid, "the command does not take these flags"}
	errReadOnly       = &refusal{errnoPerm, "the export is read-only"}
	errPastEnd        = &refusal{errnoInvalid, "the range passes the end of the export"}
	errWritePastEnd   = &refusal{errnoNoSpace, "the range passes the end of the export"}
	errTooLong        = &refusal{errnoOverflow, "a read may have 32 MiB at most"}
	errTooLongSimple  = &refusal{errnoInvalid, errTooLong.message}
	errNoContext      = &refusal{errnoInvalid, "block status needs a metadata context and a length"}
	errNotFast        = &refusal{errnoNotSup, "zeros that are not a hole are no faster than a write"}
	errShutdown       = &refusal{errnoShutdown, "the server is ending the connection"}
)

func errnoOf(err error) uint32 {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.errno
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		return errnoNoSpace
	}
	return errnoIO
}

// validate is the one place where a request is checked.
func (c *conn) validate(r *request) error {
	allowed, pastEnd := uint16(flagFUA), errPastEnd
	switch r.command {
	case cmdRead:
		if c.structured {
			allowed |= flagDF
		}
	case cmdWrite:
		pastEnd = errWritePastEnd
	case cmdWriteZeroes:
		allowed, pastEnd = allowed|flagNoHole|flagFastZero, errWritePastEnd
	case cmdBlockStatus:
		if allowed |= flagReqOne; len(c.contexts) == 0 || r.length == 0 {
			return errNoContext
		}
	case cmdFlush:
		r.offset, r.length = 0, 0 // reserved
	case cmdTrim, cmdCache:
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
	case r.command == cmdRead && r.length > maxPayloadBytes && c.structured:
		return errTooLong
	case r.command == cmdRead && r.length > maxPayloadBytes:
		return errTooLongSimple
	case r.flags&flagNoHole != 0 && r.flags&flagFastZero != 0:
		return errNotFast
	}
	return nil
}
