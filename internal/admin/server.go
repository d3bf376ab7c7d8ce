// Package admin is the server's HTTP side: the JSON API under /api/v1, which
// needs the key pair, and /healthz and /metrics, which are open.
//
// The client package defines what goes over the wire. Every refusal is a
// client.Error, and every request is bounded in size and time.
package admin

import (
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/metrics"
	"github.com/varve-storage/varve/internal/nbd"
	"github.com/varve-storage/varve/volume"
)

const (
	maxHeaderBytes = 16 << 10
	maxBodyBytes   = 64 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 2 * time.Minute
	idleTimeout    = time.Minute
)

// Catalog is the part of volume.Catalog that is administered.
type Catalog interface {
	metrics.Catalog
	Create(name string, sizeBytes int64) error
	Delete(name string) error
	Info(name string) (volume.Info, error)
}

// Config is what the API serves. Every field is required.
type Config struct {
	Catalog  Catalog
	NBDStats func() nbd.Stats
	Keys     credentials.Pair
	Logger   *slog.Logger
	// These are only reported.
	Version, Store string
	NBDAddresses   []string
}

type api struct {
	Config
	started time.Time
}

// NewServer returns a server that is ready to be given a listener.
func NewServer(config Config) *http.Server {
	a := &api{Config: config, started: time.Now().UTC().Truncate(time.Second)}

	private := http.NewServeMux()
	private.Handle("/api/v1/status", methods{http.MethodGet: a.status})
	private.Handle("/api/v1/volumes", methods{http.MethodGet: a.listVolumes, http.MethodPost: a.createVolume})
	private.Handle("/api/v1/volumes/{name}", methods{http.MethodGet: a.showVolume, http.MethodDelete: a.deleteVolume})
	private.HandleFunc("/", unknownRoute)

	mux := http.NewServeMux()
	mux.Handle("/api/v1/", a.authenticate(private))
	mux.Handle("/healthz", methods{http.MethodGet: health})
	mux.Handle("/metrics", methods{http.MethodGet: metrics.Handler(config.Catalog, config.NBDStats).ServeHTTP})
	mux.HandleFunc("/", unknownRoute)

	return &http.Server{
		Handler:        http.MaxBytesHandler(mux, maxBodyBytes),
		MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		ErrorLog:       slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
}

func (a *api) authenticate(next http.Handler) http.Handler {
	// A browser remembers the pair, and would send it on behalf of any site.
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if accessKey, secretKey, ok := r.BasicAuth(); !ok || !a.Keys.Matches(accessKey, secretKey) {
			w.Header().Set("WWW-Authenticate", `Basic realm="varve", charset="UTF-8"`)
			refuse(w, http.StatusUnauthorized, client.CodeUnauthorized,
				"missing or wrong credentials: send the server's access key and secret key by HTTP Basic authentication")
		} else if origins.Check(r) != nil {
			refuse(w, http.StatusForbidden, client.CodeUnauthorized,
				"a page from another site may change nothing here: use the varve command")
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

// methods are the handlers of one route. Unlike ServeMux, it refuses in JSON.
type methods map[string]http.HandlerFunc

func (m methods) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	method := r.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	if handle := m[method]; handle != nil {
		handle(w, r)
		return
	}
	allowed := strings.Join(slices.Sorted(maps.Keys(m)), ", ")
	w.Header().Set("Allow", allowed)
	refuse(w, http.StatusMethodNotAllowed, client.CodeUnsupported, "this route does not take that method: use "+allowed)
}

func unknownRoute(w http.ResponseWriter, _ *http.Request) {
	refuse(w, http.StatusNotFound, client.CodeUnsupported,
		"no such route: use /api/v1/status, /api/v1/volumes, /api/v1/volumes/NAME, /healthz or /metrics")
}
