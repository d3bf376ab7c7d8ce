// Package client manages a Varve server through its admin API, and reads and writes
// objects at the S3 address that the server gives. A volume's data passes
// through here only as a backup stream; the rest is what NBD is for.
//
// A call ends when its context does, or after two minutes if the context has no
// deadline; a stream, or one that reports progress, after two minutes of silence.
// An S3 request is tried up to six times, each until two minutes of silence.
// A server's refusal is an [*Error]; a failure to reach the server
// wraps a [*url.Error].
//
// Later versions may add fields to any struct, so name the fields in a literal.
package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// DefaultURL is where a server listens unless it is told otherwise.
const DefaultURL = "http://127.0.0.1:10810"

const (
	defaultTimeout = 2 * time.Minute
	maxAnswerBytes = 64 << 20
)

// Client calls one server. It is safe for concurrent use.
type Client struct {
	base, accessKey, secretKey string
	http, streams              http.Client
	s3                         atomic.Pointer[s3.Client] // nil until the first S3 request
}

// Option changes how New makes a client.
type Option interface{ apply(*settings) }

type settings struct{ tls *tls.Config }

type option func(*settings)

func (o option) apply(s *settings) { o(s) }

// WithTLSConfig says how to trust an https server, at its S3 address too.
func WithTLSConfig(config *tls.Config) Option {
	return option(func(s *settings) { s.tls = config.Clone() })
}

// New returns a client for the server at serverURL. It makes no connection.
func New(serverURL, accessKey, secretKey string, options ...Option) (*Client, error) {
	// The URL is not quoted in errors, because it may hold a secret.
	u, err := url.Parse(serverURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("invalid server URL: write it as in " + DefaultURL)
	}
	if u.User != nil || strings.ContainsAny(serverURL, "?#") {
		return nil, errors.New("invalid server URL: leave out the user, password, query and fragment, as in " + DefaultURL)
	}
	var s settings
	for _, o := range options {
		o.apply(&s)
	}
	calls := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext, TLSClientConfig: s.tls,
		MaxIdleConnsPerHost: maxIdleConnections, IdleConnTimeout: idleTimeout,
	}
	streams := calls.Clone()
	streams.DialContext = dialWatched
	// Following a redirect would turn a POST or DELETE into a GET that succeeds.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{
		base: strings.TrimRight(u.String(), "/"), accessKey: accessKey, secretKey: secretKey,
		http: http.Client{Transport: calls, CheckRedirect: stay}, streams: http.Client{Transport: streams, CheckRedirect: stay},
	}, nil
}

// segment escapes dots too, so that no name can stand for another route.
func segment(name string) string { return "/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }

// send starts a request whose body, unless nil, is sent as JSON.
func (c *Client) send(ctx context.Context, method, path string, body any) (*http.Response, error) {
	if body == nil {
		return c.request(ctx, &c.http, method, path, nil, "")
	}
	encoded, err := json.Marshal(body)
	if err != nil {
		return nil, err
	}
	return c.request(ctx, &c.http, method, path, bytes.NewReader(encoded), "application/json")
}

func (c *Client) request(ctx context.Context, via *http.Client, method, path string, body io.Reader, contentType string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.base+"/api/v1"+path, body)
	if err != nil {
		return nil, err
	}
	req.SetBasicAuth(c.accessKey, c.secretKey)
	req.Header.Set("Date", time.Now().UTC().Format(http.TimeFormat)) // tells the server if the two clocks differ
	if body != nil {
		req.Header.Set("Content-Type", contentType)
	}
	return via.Do(req)
}

// call makes one request. A nil result means that the answer has no body.
func (c *Client) call(ctx context.Context, method, path string, body, result any) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	resp, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }() // it was only read
	return c.receive(resp, result)
}

func (c *Client) receive(resp *http.Response, result any) error {
	answer, err := io.ReadAll(http.MaxBytesReader(nil, resp.Body, maxAnswerBytes))
	if err != nil {
		return fmt.Errorf("read the answer of %s: %w", c.base, err)
	}
	var refusal Error
	switch {
	case resp.StatusCode/100 != 2:
		if json.Unmarshal(answer, &refusal) == nil && refusal.Code != "" {
			return &refusal
		} else if bytes.Contains(answer, []byte("HTTP request to an HTTPS server")) { // net/http's own refusal
			return fmt.Errorf("the server at %s uses TLS: start its URL with https://", c.base)
		}
	case result == nil:
		if resp.StatusCode == http.StatusNoContent {
			return nil
		}
	case json.Unmarshal(answer, result) == nil:
		return nil
	}
	return c.notVarve(resp)
}

// unexpected returns the error in an answer that is not the one asked for.
func (c *Client) unexpected(resp *http.Response) error {
	return cmp.Or(c.receive(resp, nil), c.notVarve(resp))
}

func (c *Client) notVarve(resp *http.Response) error {
	return fmt.Errorf("%s answered %q, but not as a Varve server does: check that this is the server's HTTP address",
		c.base, resp.Status)
}

// work posts long work and follows it, for as long as the server keeps reporting.
func work[Result any](ctx context.Context, c *Client, path string, progress func(doneBytes, totalBytes int64)) (result Result, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(defaultTimeout, func() { cancel(context.DeadlineExceeded) })
	defer silence.Stop()
	resp, err := c.send(ctx, http.MethodPost, path, nil)
	if err != nil {
		return result, err
	}
	defer func() { _ = resp.Body.Close() }() // it was only read
	if resp.StatusCode != http.StatusOK {
		return result, c.unexpected(resp)
	}
	lines := bufio.NewScanner(resp.Body)
	for lines.Buffer(nil, maxAnswerBytes); lines.Scan(); silence.Reset(defaultTimeout) {
		var line struct {
			DoneBytes  int64   `json:"done_bytes"`
			TotalBytes int64   `json:"total_bytes"`
			Result     *Result `json:"result"`
			Error      *Error  `json:"error"`
		}
		switch err := json.Unmarshal(lines.Bytes(), &line); {
		case err != nil:
			return result, fmt.Errorf("read the answer of %s: %w", c.base, err)
		case line.Error != nil:
			return result, line.Error
		case line.Result != nil:
			return *line.Result, nil
		case progress != nil:
			progress(line.DoneBytes, line.TotalBytes)
		}
	}
	return result, fmt.Errorf("%s stopped answering before the work was done: %w", c.base, cmp.Or(lines.Err(), io.ErrUnexpectedEOF))
}
