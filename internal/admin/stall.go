package admin

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

// stallWriter gives each write its own deadline, which bounds an answer's stalls and not its
// length. Only a closed connection refuses a deadline.
type stallWriter struct {
	http.ResponseWriter
	timeout time.Duration
}

func newStallWriter(w http.ResponseWriter, r *http.Request) stallWriter {
	if passedOn(r) {
		return stallWriter{w, tcpwatch.RelayPatience * stallTimeout}
	}
	return stallWriter{w, stallTimeout}
}

func (w stallWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w stallWriter) extend() {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(w.timeout))
}

func (w stallWriter) WriteHeader(status int) {
	w.extend()
	w.ResponseWriter.WriteHeader(status)
}

func (w stallWriter) Write(p []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(p)
}

// stallReader does the same for a request's body.
type stallReader struct {
	body    io.Reader
	control *http.ResponseController
	// ended is set with the request. A proxy's transport may read on after that.
	ended atomic.Bool
}

func (r *stallReader) Read(p []byte) (int, error) {
	if r.ended.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	_ = r.control.SetReadDeadline(time.Now().Add(stallTimeout))
	n, err := r.body.Read(p)
	if err == io.EOF { // left to run out, the deadline would cancel the request's context
		_ = r.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
