package s3api

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/varve-storage/varve/internal/tcpwatch"
)

const (
	peerDialTimeout = 5 * time.Second
	// peerReplyTimeout runs from the end of a request to its reply's status.
	peerReplyTimeout = 2 * time.Minute
	// peerStallTimeout bounds each write to a peer, and each read of its body.
	peerStallTimeout = 2 * time.Minute
	// peerIdleTimeout is below idleTimeout, so that it is this side that closes.
	peerIdleTimeout     = time.Minute
	peerContinueTimeout = time.Second
	maxIdlePerPeer      = 64
)

// newPeerTransport reaches the servers that own other buckets. It ignores the
// environment's proxy, and adds no header that a signature might cover.
func newPeerTransport(secure *tls.Config) *http.Transport {
	if secure = secure.Clone(); secure != nil {
		secure.NextProtos = []string{"http/1.1"}
	}
	return &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := tcpwatch.Dial(ctx, network, address, peerDialTimeout)
			if err != nil {
				return nil, err
			}
			return peerConn{conn}, nil
		},
		TLSClientConfig:        secure,
		TLSHandshakeTimeout:    peerDialTimeout,
		DisableCompression:     true,
		ResponseHeaderTimeout:  peerReplyTimeout,
		ExpectContinueTimeout:  peerContinueTimeout,
		IdleConnTimeout:        peerIdleTimeout,
		MaxIdleConnsPerHost:    maxIdlePerPeer,
		MaxResponseHeaderBytes: 2 * maxHeaderBytes,
	}
}

func (s *server) peerScheme() string {
	if s.PeerTLS != nil {
		return "https"
	}
	return "http"
}

type peerConn struct{ net.Conn }

func (c peerConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(peerStallTimeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// askPeer sends out to the bucket's owner, and marks it so that it goes no
// further if that server has lost the bucket meanwhile.
func (r *request) askPeer(out *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(out.Context())
	out = out.WithContext(ctx)
	out.Header.Set(headerForwarded, "true")
	response, err := r.peers.RoundTrip(out)
	if err != nil {
		cancel()
		if r.ctx.Err() == nil {
			r.Logger.Warn("a bucket's owner did not answer", "id", r.id, "owner", out.URL.Host, "error", err)
		}
		return nil, errUnavailable
	}
	response.Body = &peerBody{response.Body, cancel}
	return response, nil
}

// peerBody gives up on a peer that stops sending.
type peerBody struct {
	body   io.ReadCloser
	cancel context.CancelFunc
}

func (b *peerBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(peerStallTimeout, b.cancel).Stop()
	return b.body.Read(p)
}

func (b *peerBody) Close() error {
	defer b.cancel()
	return b.body.Close()
}
