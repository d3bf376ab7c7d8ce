// Package client manages a Varve server through its admin API. A volume's data
// does not pass through here; that is what NBD is for.
//
// A call ends when its context does, or after one minute if the context has no
// deadline. A server's refusal is an [*Error]; a failure to reach the server
// wraps a [*url.Error].
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// DefaultURL is where a server listens unless it is told otherwise.
const DefaultURL = "http://127.0.0.1:10810"

const (
	defaultTimeout = time.Minute
	maxAnswerBytes = 64 << 20
)

// Client calls one server. It is safe for concurrent use.
type Client struct {
	base, accessKey, secretKey string
	http                       http.Client
}

// New returns a client for the server at serverURL. It makes no connection.
func New(serverURL, accessKey, secretKey string) (*Client, error) {
	// The URL is not quoted in errors, because it may hold a secret.
	u, err := url.Parse(serverURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("invalid server URL: write it as in " + DefaultURL)
	}
	if u.User != nil || strings.ContainsAny(serverURL, "?#") {
		return nil, errors.New("invalid server URL: leave out the user, password, query and fragment, as in " + DefaultURL)
	}
	c := &Client{base: strings.TrimRight(u.String(), "/"), accessKey: accessKey, secretKey: secretKey}
	// Following a redirect would turn a POST or DELETE into a GET that succeeds.
	c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c, nil
}

// Status describes the server and its volumes.
func (c *Client) Status(ctx context.Context) (status Status, err error) {
	err = c.call(ctx, http.MethodGet, "/status", nil, &status)
	return status, err
}

// CreateVolume durably makes a volume that reads as zeros and takes no space.
func (c *Client) CreateVolume(ctx context.Context, spec VolumeSpec) (volume Volume, err error) {
	body, err := json.Marshal(spec)
	if err == nil {
		err = c.call(ctx, http.MethodPost, "/volumes", body, &volume)
	}
	return volume, err
}

// Volumes describes every volume, in order of name.
func (c *Client) Volumes(ctx context.Context) (volumes []Volume, err error) {
	err = c.call(ctx, http.MethodGet, "/volumes", nil, &volumes)
	return volumes, err
}

// Volume describes one volume.
func (c *Client) Volume(ctx context.Context, name string) (volume Volume, err error) {
	err = c.call(ctx, http.MethodGet, volumePath(name), nil, &volume)
	return volume, err
}

// DeleteVolume durably removes a volume that has no clients, with all its data.
func (c *Client) DeleteVolume(ctx context.Context, name string) error {
	return c.call(ctx, http.MethodDelete, volumePath(name), nil, nil)
}

// volumePath escapes dots too, so that no name can stand for another route.
func volumePath(name string) string {
	return "/volumes/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E")
}

// call makes one request. A nil result means that the answer has no body.
func (c *Client) call(ctx context.Context, method, path string, body []byte, result any) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	req, err := http.NewRequestWithContext(ctx, method, c.base+"/api/v1"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.SetBasicAuth(c.accessKey, c.secretKey)
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }() // it was only read

	answer, err := io.ReadAll(http.MaxBytesReader(nil, resp.Body, maxAnswerBytes))
	if err != nil {
		return fmt.Errorf("read the answer of %s: %w", c.base, err)
	}
	var refusal Error
	switch {
	case resp.StatusCode/100 != 2:
		if json.Unmarshal(answer, &refusal) == nil && refusal.Code != "" {
			return &refusal
		}
	case result == nil:
		if resp.StatusCode == http.StatusNoContent {
			return nil
		}
	case json.Unmarshal(answer, result) == nil:
		return nil
	}
	return fmt.Errorf("%s answered %q, but not as a Varve server does: check that this is the server's HTTP address",
		c.base, resp.Status)
}
