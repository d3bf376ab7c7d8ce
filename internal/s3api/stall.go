package s3api

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/varve-storage/varve/internal/stall"
)

// readProgressBytes is what a client must send within each StallTimeout that it is waited
// for, so that a trickle cannot hold a request open.
const readProgressBytes = 16 << 10

const lingerTimeout = 5 * time.Second

// watchForStalls wraps the request's body and the reply. Here and below, only a closed
// connection refuses a deadline, and the next read or write reports that.
func (r *request) watchForStalls(w http.ResponseWriter) {
	control := http.NewResponseController(w)
	r.out.Writer = stall.NewWriter(w, r.StallTimeout, r.hasHeader(headerForwarded))
	r.body.Reader = stall.Reader{Body: r.in.Body, Control: control, Timeout: r.StallTimeout, ProgressBytes: readProgressBytes}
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
	_ = r.body.Control.SetReadDeadline(time.Now().Add(min(lingerTimeout, r.StallTimeout)))
	_, _ = io.Copy(io.Discard, r.in.Body) // however it ends, the request is over
}

// requestBody reads a request's body, and fails only with io.EOF or an apiError.
type requestBody struct {
	stall.Reader
	err error // how the body ended, which every later read repeats
}

func (b *requestBody) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.Reader.Read(p)
	switch {
	case err == nil || err == io.EOF: //nolint:errorlint // only io.EOF itself means a whole body
		b.err = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.err = errRequestTimeout
	default:
		b.err = errIncompleteBody
	}
	return n, b.err
}

// replyWriter is the ResponseWriter of every reply, forwarded or not.
type replyWriter struct {
	stall.Writer
	started bool // the status has been chosen
	status  int
}

func (w *replyWriter) WriteHeader(status int) {
	if status < http.StatusOK {
		return // net/http sends its own 100 Continue when the body is first read
	}
	// Some SDKs give their users the names of metadata as they were on the wire.
	header := w.Header()
	for name, values := range header {
		if strings.HasPrefix(name, metadataPrefix) {
			delete(header, name)
			header[strings.ToLower(name)] = values
		}
	}
	w.started, w.status = true, status
	w.Writer.WriteHeader(status)
}

func (w *replyWriter) Write(p []byte) (int, error) {
	if !w.started {
		w.WriteHeader(http.StatusOK)
	}
	return w.Writer.Write(p)
}
