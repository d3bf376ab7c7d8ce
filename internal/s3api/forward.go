package s3api

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"sync"
)

// forward has the bucket's owner answer. The owner checks the signature again,
// so the Host, path, query and headers go as they came.
func (r *request) forward(address string) error {
	if r.hasHeader(headerForwarded) {
		// The servers disagree about the owner; the client's retry gives them time.
		return errUnavailable
	}
	body := &lentBody{source: &r.body}
	defer body.takeBack()
	var failure error
	proxy := httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host, p.Out.URL.RawQuery = r.peerScheme(), address, p.In.URL.RawQuery
			p.Out.Header = p.In.Header.Clone()
			p.Out.Header.Del("Upgrade")
			if p.Out.Body != nil {
				p.Out.Body = io.NopCloser(body)
			}
		},
		Transport: roundTripper(r.askPeer),
		ModifyResponse: func(response *http.Response) error {
			if etag, ok := response.Header["Etag"]; ok {
				response.Header.Del("Etag")
				r.out.Header()["ETag"] = etag
			}
			r.out.Header().Del(headerRequestID) // the owner's log has the owner's
			r.out.Header().Del("Warning")       // the owner gives the same
			return nil
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
		ErrorLog:     slog.NewLogLogger(r.Logger.Handler(), slog.LevelWarn),
	}
	proxy.ServeHTTP(&r.out, r.in)
	if failure != nil {
		r.out.Header().Set(headerRequestID, r.id) // relaying a 100 Continue clears the header
	}
	return failure
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(out *http.Request) (*http.Response, error) { return f(out) }

// lentBody keeps the transport, which may go on sending after an early reply,
// from reading the connection or setting its deadlines once the handler is done.
type lentBody struct {
	mu     sync.Mutex // guards source, and is held while it is read
	source io.Reader
}

func (b *lentBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.source == nil {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.source.Read(p)
}

func (b *lentBody) takeBack() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.source = nil
}
