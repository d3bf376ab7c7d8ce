package admin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"sync"
	"time"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/stall"
	"github.com/varve-storage/varve/internal/tcpwatch"
)

const (
	// An owner that refuses connections is dialled again up to maxRedials times, which gives it time
	// to restart, or another server time to take over.
	maxRedials  = 40
	redialPause = 500 * time.Millisecond
	// peerTimeout bounds a dial, and the wait for a list from another server.
	peerTimeout  = 3 * time.Second
	maxListBytes = 64 << 20
)

func (a *api) scheme() string {
	if a.PeerTLS != nil {
		return "https"
	}
	return "http"
}

func peerTransport(config *tls.Config) *http.Transport {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		return tcpwatch.Dial(ctx, network, address, peerTimeout)
	}
	// Each request dials anew. A failed dial proves that nothing was sent, so the request can be
	// repeated, while a failure on a kept connection would leave that unknown.
	return &http.Transport{DialContext: dial, DisableKeepAlives: true, TLSClientConfig: config}
}

// orForward runs a handler and answers with its error, if any. If the error says that another
// server owns the volume or bucket, the request is forwarded to that server instead. The body is
// buffered so that it can be sent again, unless it is streamed.
func (a *api) orForward(h handler, streamed bool) http.HandlerFunc {
	return func(raw http.ResponseWriter, in *http.Request) {
		w, r := stall.NewWriter(raw, stallTimeout, passedOn(in)), in.WithContext(in.Context()) // a copy, whose body may be replaced
		var body func() io.Reader
		if streamed {
			// Neither a handler that sends the request on nor a failed dial reads any of it.
			stream := &stall.Reader{Body: in.Body, Control: http.NewResponseController(raw), Timeout: stallTimeout, ProgressBytes: 1}
			defer stream.Close()
			body = func() io.Reader { return stream }
			w.Header().Set("Connection", "close") // so that a refusal does not wait for the body
		} else {
			content, err := io.ReadAll(http.MaxBytesReader(raw, in.Body, maxBodyBytes))
			if err != nil {
				refuseBody(w, err)
				return
			}
			body = func() io.Reader { return bytes.NewReader(content) }
			// Left to run out, the read deadline would cancel a long request's context.
			_ = http.NewResponseController(raw).SetReadDeadline(time.Time{})
		}
		var err error
		for redials := 0; ; redials++ {
			r.Body = io.NopCloser(body())
			err = h(w, r)
			elsewhere, ok := errors.AsType[*cluster.ElsewhereError](err)
			if !ok || passedOn(r) || elsewhere.Owner.HTTP == "" {
				break
			}
			r.Body = io.NopCloser(body())
			err = a.forward(w, r, elsewhere.Owner)
			if failed, ok := errors.AsType[*net.OpError](err); !ok || failed.Op != "dial" || redials == maxRedials || r.Context().Err() != nil {
				break
			}
			time.Sleep(redialPause)
		}
		if err != nil {
			status, refusal := a.refusal(err)
			reply(w, status, refusal)
		}
	}
}

// forward lets the owner answer, for as long as it stays alive.
func (a *api) forward(w http.ResponseWriter, r *http.Request, owner cluster.Server) (err error) {
	ctx, cancel := context.WithCancelCause(r.Context())
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() {
		for slices.ContainsFunc(a.Cluster.Members(), func(m cluster.Member) bool { return m.ID == owner.ID && m.Alive }) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Second):
			}
		}
		cancel(errors.New("it has fallen silent"))
	})
	defer cancel(nil)
	proxy := httputil.ReverseProxy{
		Transport: a.peers,
		ErrorLog:  slog.NewLogLogger(a.Logger.Handler(), slog.LevelWarn),
		Rewrite:   func(p *httputil.ProxyRequest) { a.address(p.Out, owner) },
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, cause error) {
			advice := "check whether the command took effect, and try again"
			if _, untrusted := errors.AsType[*tls.CertificateVerificationError](cause); untrusted {
				advice = "give this server the other's authority with --tls-ca, and the other an --advertise host that its certificate names"
			}
			err = fmt.Errorf("%w, at %s, and gave no answer (%w): %s", cluster.ErrElsewhere, owner.HTTP, cause, advice)
		},
	}
	proxy.ServeHTTP(w, r.WithContext(ctx))
	return err
}

// askPeers joins the lists that the other living servers give at a path. One that
// does not answer in time adds nothing.
func askPeers[T any](a *api, r *http.Request, path string) []T {
	ctx, cancel := context.WithTimeout(r.Context(), peerTimeout)
	defer cancel()
	members := a.Cluster.Members()
	lists := make([][]T, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, path, nil)
		if err != nil || m.Self || !m.Alive || m.HTTP == "" {
			continue
		}
		req.Header.Set("Authorization", r.Header.Get("Authorization"))
		a.address(req, m.Server)
		asking.Go(func() {
			resp, err := a.peers.RoundTrip(req)
			if err != nil {
				return
			}
			defer func() { _ = resp.Body.Close() }() // it was only read
			if json.NewDecoder(io.LimitReader(resp.Body, maxListBytes)).Decode(&lists[i]) != nil {
				lists[i] = nil
			}
		})
	}
	asking.Wait()
	return slices.Concat(lists...)
}
