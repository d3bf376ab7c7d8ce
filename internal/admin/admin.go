// Package admin is a server's HTTP side: the admin API, which needs the
// administrator's key pair, and /healthz and /metrics, which do not.
package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/nbd"
	"github.com/varve-storage/varve/volume"
)

const maxBodyBytes = 64 << 10

// Config is what the API serves and reports.
type Config struct {
	Catalog      *volume.Catalog
	NBD          *nbd.Server
	Keys         credentials.Pair
	Version      string
	Store        string
	NBDAddresses []string
}

type api struct {
	Config
	started time.Time
}

var (
	errUnauthorized = errors.New("wrong or missing key pair: set VARVE_ACCESS_KEY and VARVE_SECRET_KEY to the server's")
	errNoRoute      = errors.New("no such route: check the method and the path")
)

// refusals gives the status and the code of each cause.
var refusals = []struct {
	cause  error
	status int
	code   string
}{
	{errUnauthorized, http.StatusUnauthorized, client.CodeUnauthorized},
	{errNoRoute, http.StatusNotFound, client.CodeNotFound},
	{volume.ErrInvalid, http.StatusBadRequest, client.CodeInvalid},
	{volume.ErrNotFound, http.StatusNotFound, client.CodeNotFound},
	{volume.ErrExists, http.StatusConflict, client.CodeExists},
	{volume.ErrAttached, http.StatusConflict, client.CodeAttached},
	{volume.ErrNoSpace, http.StatusInsufficientStorage, client.CodeNoSpace},
}

// NewHandler returns the handler of all routes.
func NewHandler(config Config) http.Handler {
	a := &api{config, time.Now().UTC().Truncate(time.Second)}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.Handle("GET /metrics", a.metricsHandler())
	mux.Handle("GET /api/v1/status", a.route(http.StatusOK, a.status))
	mux.Handle("GET /api/v1/volumes", a.route(http.StatusOK, a.listVolumes))
	mux.Handle("POST /api/v1/volumes", a.route(http.StatusCreated, a.createVolume))
	mux.Handle("GET /api/v1/volumes/{name}", a.route(http.StatusOK, a.getVolume))
	mux.Handle("DELETE /api/v1/volumes/{name}", a.route(http.StatusNoContent, a.deleteVolume))
	mux.Handle("/api/", a.route(0, func(*http.Request) (any, error) { return nil, errNoRoute }))
	return http.NewCrossOriginProtection().Handler(http.MaxBytesHandler(mux, maxBodyBytes))
}

// route authenticates a request and answers with what handle returns, as JSON.
func (a *api) route(success int, handle func(*http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var body any
		status, err := success, errUnauthorized
		if a.authentic(r) {
			body, err = handle(r)
		} else {
			w.Header().Set("WWW-Authenticate", `Basic realm="varve"`)
		}
		if err != nil {
			status, body = refusalOf(err)
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if w.WriteHeader(status); body != nil {
			_ = json.NewEncoder(w).Encode(body) // the client has gone
		}
	}
}

func (a *api) authentic(r *http.Request) bool {
	access, secret, _ := r.BasicAuth()
	got, want := sha256.Sum256([]byte(access+":"+secret)), sha256.Sum256([]byte(a.Keys.AccessKey+":"+a.Keys.SecretKey))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

func refusalOf(err error) (int, client.Error) {
	for _, r := range refusals {
		if errors.Is(err, r.cause) {
			return r.status, client.Error{Code: r.code, Message: err.Error()}
		}
	}
	return http.StatusInternalServerError, client.Error{Code: client.CodeInternal, Message: err.Error()}
}

func decode(r *http.Request, into any) error {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if err == nil && decoder.More() {
		err = errors.New("more follows it")
	}
	if err != nil {
		return fmt.Errorf("%w request body (%v): send one JSON object", volume.ErrInvalid, err)
	}
	return nil
}
