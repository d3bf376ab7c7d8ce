// Package client calls a Varve server's admin API. Its types are that API's JSON.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// defaultTimeout bounds a call whose context has no deadline.
	defaultTimeout   = 5 * time.Minute
	maxResponseBytes = 256 << 20
)

// Config says which server to call, and as whom.
type Config struct {
	// URL is the server's HTTP address, such as http://127.0.0.1:10810.
	URL                  string
	AccessKey, SecretKey string
	// HTTPClient defaults to one that follows no redirect.
	HTTPClient *http.Client
}

// Client is safe for concurrent use. A call that the server refuses returns an *Error.
type Client struct{ config Config }

// New checks the configuration. It does not contact the server.
func New(config Config) (*Client, error) {
	u, err := url.Parse(config.URL)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return nil, fmt.Errorf("bad server URL: use the form http://HOST:PORT")
	}
	config.URL = strings.TrimRight(config.URL, "/")
	if config.HTTPClient == nil {
		config.HTTPClient = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	}
	return &Client{config}, nil
}

// Status describes the server.
func (c *Client) Status(ctx context.Context) (status Status, err error) {
	err = c.call(ctx, http.MethodGet, "/status", nil, &status)
	return status, err
}

// CreateVolume creates a volume that reads as zeros.
func (c *Client) CreateVolume(ctx context.Context, request CreateVolumeRequest) (volume Volume, err error) {
	err = c.call(ctx, http.MethodPost, "/volumes", request, &volume)
	return volume, err
}

// Volumes lists the volumes in order of name.
func (c *Client) Volumes(ctx context.Context) (volumes []Volume, err error) {
	err = c.call(ctx, http.MethodGet, "/volumes", nil, &volumes)
	return volumes, err
}

// Volume describes one volume.
func (c *Client) Volume(ctx context.Context, name string) (volume Volume, err error) {
	err = c.call(ctx, http.MethodGet, volumePath(name), nil, &volume)
	return volume, err
}

// DeleteVolume deletes a volume that has no client, with all its data.
func (c *Client) DeleteVolume(ctx context.Context, name string) error {
	return c.call(ctx, http.MethodDelete, volumePath(name), nil, nil)
}

// volumePath escapes dots too, so that no name can be taken for a parent directory.
func volumePath(name string) string {
	return "/volumes/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E")
}

func (c *Client) call(ctx context.Context, method, path string, in, out any) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, c.config.URL+"/api/v1"+path, &body)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	request.SetBasicAuth(c.config.AccessKey, c.config.SecretKey)
	response, err := c.config.HTTPClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()

	decoder := json.NewDecoder(io.LimitReader(response.Body, maxResponseBytes))
	refusal := &Error{}
	switch {
	case response.StatusCode >= http.StatusMultipleChoices:
		if decoder.Decode(refusal) == nil && refusal.Code != "" {
			return refusal
		}
	case out == nil && response.StatusCode == http.StatusNoContent, out != nil && decoder.Decode(out) == nil:
		return nil
	}
	return fmt.Errorf("%s answered %q, but not as Varve does: check the URL", c.config.URL, response.Status)
}
