package s3api

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

// A client must move this much within each StallTimeout that it is waited for,
// so a trickle cannot hold a request open. A connection from tcpwatch is content with less.
const (
	readProgressBytes  = 16 << 10
	writeProgressBytes = 256 << 10
)

const lingerTimeout = 5 * time.Second

// watchForStalls wraps both bodies. Here and below, a deadline fails to be set
// only on a closed connection, which the next read or write reports.
func (r *request) watchForStalls(w http.ResponseWriter) {
	control := http.NewResponseController(w)
	r.out = stallWriter{ResponseWriter: w, control: control, timeout: r.StallTimeout}
	if r.hasHeader(headerForwarded) {
		r.out.timeout *= tcpwatch.RelayPatience
	}
	r.body = stallReader{source: r.in.Body, setDeadline: control.SetReadDeadline, timeout: r.StallTimeout}
	if r.in.ContentLength == 0 {
		r.body.err = io.EOF
	} else {
		// net/http drains a body that nobody has read before it sends the reply,
		// so this one has to end well before the reply's own.
		_ = control.SetReadDeadline(time.Now().Add(r.StallTimeout / 10))
	}
}

// linger follows a reply that was sent before its request's body had been read.
// To hang up on a client that is still sending would reset the connection, and
// the client would report that in place of the reply.
func (r *request) linger() {
	if r.body.err != nil || r.out.FlushError() != nil {
		return
	}
	_ = r.body.setDeadline(time.Now().Add(min(lingerTimeout, r.StallTimeout)))
	_, _ = io.Copy(io.Discard, r.in.Body) // however it ends, the request is over
}

// stallReader reads a request's body, and fails only with io.EOF or an apiError.
type stallReader struct {
	source      io.Reader
	setDeadline func(time.Time) error
	timeout     time.Duration

	// waited leaves out the time between reads, when the store is the slow one.
	waited time.Duration
	moved  int
	// err is sticky: after the body's end a deadline would hit the read with
	// which net/http watches the connection, and cancel the request.
	err error
}

func (s *stallReader) Read(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	start := time.Now()
	_ = s.setDeadline(start.Add(s.timeout - s.waited))
	n, err := s.source.Read(p)
	s.waited += time.Since(start)
	if s.moved += n; s.moved >= readProgressBytes {
		s.moved, s.waited = 0, 0
	}
	switch {
	case err == nil || err == io.EOF:
		s.err = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		s.err = errRequestTimeout
	default:
		s.err = errIncompleteBody
	}
	return n, s.err
}

// stallWriter is the ResponseWriter of every reply, forwarded or not.
type stallWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
	started bool // the status has been chosen
	status  int
}

func (s *stallWriter) extend() {
	_ = s.control.SetWriteDeadline(time.Now().Add(s.timeout))
}

func (s *stallWriter) WriteHeader(status int) {
	if status < http.StatusOK {
		return // net/http sends its own 100 Continue when the body is first read
	}
	// Some SDKs give their users the names of metadata as they were on the wire.
	header := s.Header()
	for name, values := range header {
		if strings.HasPrefix(name, metadataPrefix) {
			delete(header, name)
			header[strings.ToLower(name)] = values
		}
	}
	s.started, s.status = true, status
	s.extend()
	s.ResponseWriter.WriteHeader(status)
}

func (s *stallWriter) Write(p []byte) (int, error) {
	if !s.started {
		s.WriteHeader(http.StatusOK)
	}
	written := 0
	for written < len(p) {
		s.extend()
		n, err := s.ResponseWriter.Write(p[written:min(len(p), written+writeProgressBytes)])
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// FlushError is what http.ResponseController looks for.
func (s *stallWriter) FlushError() error {
	s.extend()
	return s.control.Flush()
}
