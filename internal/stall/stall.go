// Package stall ends HTTP requests whose client has stopped sending or receiving.
//
// It bounds how long a body may make no progress, and not how long the body takes. Time that
// the server spends between two reads or writes is never counted against the client.
// Errors from setting a deadline are ignored: only a closed connection refuses one, and the
// next read or write reports that.
package stall

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

// writeProgressBytes is what a client must take within each timeout, so that a trickle cannot
// hold a request open. A connection from tcpwatch accepts less.
const writeProgressBytes = 256 << 10

// Writer is a ResponseWriter that gives each piece of a reply a deadline of its own.
type Writer struct {
	http.ResponseWriter
	timeout time.Duration
}

// NewWriter wraps w. If another server relays the request, the timeout is longer, so that
// the relaying server, which sees the real client, is the one to give up.
func NewWriter(w http.ResponseWriter, timeout time.Duration, relayed bool) Writer {
	if relayed {
		timeout *= tcpwatch.RelayFactor
	}
	return Writer{w, timeout}
}

func (w Writer) extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.timeout))
}

// WriteHeader sends the status.
func (w Writer) WriteHeader(status int) {
	w.extend()
	w.ResponseWriter.WriteHeader(status)
}

func (w Writer) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		w.extend()
		var n int
		n, err = w.ResponseWriter.Write(p[written:min(len(p), written+writeProgressBytes)])
		written += n
	}
	return written, err
}

// FlushError sends what is buffered. It is the method that http.ResponseController looks for.
func (w Writer) FlushError() error {
	w.extend()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Reader reads a request's body. It fails with os.ErrDeadlineExceeded once it has waited for
// Timeout in all without getting ProgressBytes.
type Reader struct {
	Body          io.Reader
	Control       *http.ResponseController
	Timeout       time.Duration
	ProgressBytes int

	waited time.Duration // within Read, since the last progress
	moved  int
	closed atomic.Bool
}

func (r *Reader) Read(p []byte) (int, error) {
	if r.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	start := time.Now()
	_ = r.Control.SetReadDeadline(start.Add(r.Timeout - r.waited))
	n, err := r.Body.Read(p)
	r.waited += time.Since(start)
	if r.moved += n; r.moved >= r.ProgressBytes {
		r.moved, r.waited = 0, 0
	}
	if err == io.EOF {
		// After the body, net/http reads the connection to notice a hang-up. A deadline that
		// ended that read would cancel the request's context.
		_ = r.Control.SetReadDeadline(time.Time{})
	}
	return n, err
}

// Close makes later reads fail without touching the connection, since a proxy's transport
// may go on reading after the handler has returned. It does not wait for a read under way.
func (r *Reader) Close() { r.closed.Store(true) }
