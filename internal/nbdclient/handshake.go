// Package nbdclient is one NBD connection, which any number of goroutines may share.
// It does not reconnect, and has no time limit after the handshake: Close ends every wait.
package nbdclient

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// The values of doc/proto.md in the NetworkBlockDevice project.
const (
	greeting         = "NBDMAGICIHAVEOPT"
	magicOptionReply = 0x3e889045565a9
	fixedNewstyle    = 1 << 0
	exportReadOnly   = 1 << 1
	exportFlush      = 1 << 2
	exportZeroes     = 1 << 6

	optAbort    = 2
	optStartTLS = 5
	optInfo     = 6
	optGo       = 7

	repAck            = 1
	repInfo           = 3
	repErr            = 1 << 31
	repErrTLSRequired = repErr + 5

	infoExport      = 0
	infoDescription = 2
)

const (
	handshakeTimeout = 30 * time.Second
	// partingTimeout bounds the attempt to end a connection cleanly.
	partingTimeout = time.Second
	maxNameBytes   = 4096
	maxReplyBytes  = 8 << 10
	maxReplies     = 16
)

// ErrNeedsTLS means that the server refuses a client that has not started TLS.
var ErrNeedsTLS = errors.New("the server needs TLS")

var be = binary.BigEndian

// Export is what a server says of a disk.
type Export struct {
	SizeBytes   int64
	ReadOnly    bool
	Description string
	// Positions are those of a Varve volume, oldest first. Other exports have none.
	Positions []Position
}

// Open takes a new connection to the transmission phase, over TLS unless secure is nil.
// It closes the connection if it fails.
func Open(ctx context.Context, socket net.Conn, name string, secure *tls.Config) (*Conn, error) {
	h := handshake{conn: socket}
	if err := h.run(ctx, optGo, name, secure); err != nil {
		h.abort(socket)
		return nil, err
	}
	return newConn(socket, &h), nil
}

// Describe is Open for a connection that only asks, and is then closed.
func Describe(ctx context.Context, socket net.Conn, name string, secure *tls.Config) (Export, error) {
	h := handshake{conn: socket}
	err := h.run(ctx, optInfo, name, secure)
	h.abort(socket)
	return h.export, err
}

type handshake struct {
	conn   net.Conn
	export Export
	flags  uint16 // of the export
	idle   bool   // the server waits for an option
}

// abort closes the connection, cleanly if the server is still in step.
func (h *handshake) abort(socket net.Conn) {
	defer limitParting(socket)()
	if h.idle {
		_ = h.option(optAbort, nil) // a server need not answer
		_ = h.conn.Close()          // which shuts TLS down
	}
}

// limitParting closes the socket after partingTimeout, or when its result is called.
func limitParting(socket net.Conn) func() {
	closeSocket := func() { _ = socket.Close() } // what matters has been flushed, or is given up
	timer := time.AfterFunc(partingTimeout, closeSocket)
	return func() {
		timer.Stop()
		closeSocket()
	}
}

func (h *handshake) run(ctx context.Context, option uint32, name string, secure *tls.Config) (err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	socket := h.conn
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	defer func() {
		if !stop() {
			err = fmt.Errorf("NBD handshake: %w", context.Cause(ctx))
		}
	}()
	hello := make([]byte, len(greeting)+2)
	if _, err := io.ReadFull(h.conn, hello); err != nil {
		return fmt.Errorf("NBD handshake: %w", err)
	}
	if string(hello[:len(greeting)]) != greeting || be.Uint16(hello[len(greeting):])&fixedNewstyle == 0 {
		return errors.New("it does not answer as an NBD server does")
	}
	if _, err := h.conn.Write(be.AppendUint32(nil, fixedNewstyle)); err != nil {
		return err
	}
	if h.idle = true; len(name) > maxNameBytes || !utf8.ValidString(name) || strings.Contains(name, "\x00") {
		return fmt.Errorf("%.80q cannot be the name of an NBD export", name)
	}
	if secure != nil {
		if err := h.option(optStartTLS, nil); err != nil {
			return fmt.Errorf("start TLS: %w", err)
		}
		h.conn = tls.Client(h.conn, secure)
	}
	h.export.SizeBytes = -1
	request := append(be.AppendUint32(nil, uint32(len(name))), name...)
	err = h.option(option, be.AppendUint16(be.AppendUint16(be.AppendUint16(request, 2), infoDescription), infoPositions))
	if err == nil && h.export.SizeBytes < 0 {
		h.idle, err = false, errors.New("the NBD server gave no size")
	}
	return err
}

// option sends an option and reads its replies.
func (h *handshake) option(option uint32, data []byte) error {
	h.idle = false
	request := be.AppendUint32(be.AppendUint32([]byte("IHAVEOPT"), option), uint32(len(data)))
	if _, err := h.conn.Write(append(request, data...)); err != nil {
		return err
	}
	for range maxReplies {
		var header struct {
			Magic                uint64
			Option, Kind, Length uint32
		}
		if err := binary.Read(h.conn, be, &header); err != nil {
			return fmt.Errorf("NBD handshake: %w", err)
		}
		if header.Magic != magicOptionReply || header.Option != option || header.Length > maxReplyBytes {
			break
		}
		p := make([]byte, header.Length)
		if _, err := io.ReadFull(h.conn, p); err != nil {
			return fmt.Errorf("NBD handshake: %w", err)
		}
		h.idle = header.Kind == repAck || header.Kind >= repErr
		switch {
		case header.Kind == repAck:
			return nil
		case header.Kind == repErrTLSRequired:
			return ErrNeedsTLS
		case header.Kind >= repErr && len(p) == 0:
			return fmt.Errorf("refused with NBD error %d", header.Kind-repErr)
		case header.Kind >= repErr:
			return fmt.Errorf("refused: %s", strings.ToValidUTF8(string(p), ""))
		case header.Kind != repInfo || len(p) < 2:
		case be.Uint16(p) == infoExport && len(p) == 12:
			h.flags = be.Uint16(p[10:])
			h.export.SizeBytes, h.export.ReadOnly = int64(be.Uint64(p[2:])), h.flags&exportReadOnly != 0
		case be.Uint16(p) == infoDescription:
			h.export.Description = string(p[2:])
		case be.Uint16(p) == infoPositions && len(p)%positionBytes == 2:
			for position := range slices.Chunk(p[2:], positionBytes) {
				h.export.Positions = append(h.export.Positions, parsePosition(position))
			}
		}
	}
	return errors.New("the NBD server's replies are malformed")
}
