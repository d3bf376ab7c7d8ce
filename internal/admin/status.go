package admin

import (
	"io"
	"net/http"

	"github.com/varve-storage/varve/client"
)

// health says only that the server answers. One failing volume must not make a
// supervisor restart the server under all the others.
func health(w http.ResponseWriter, _ *http.Request) {
	_, _ = io.WriteString(w, "ok\n") // fails only if the caller has gone
}

func (a *api) status(w http.ResponseWriter, _ *http.Request) {
	stats := a.Catalog.Stats()
	status := client.Status{
		Version:              a.Version,
		Started:              a.started,
		Store:                a.Store,
		FailedCommits:        stats.StoreErrors,
		DamagedBlockReads:    stats.DamagedReads,
		NBDAddresses:         a.NBDAddresses,
		NBDConnections:       a.NBDStats().Connections,
		ReadCacheBytes:       stats.ReadCacheBytes,
		ReadCacheLimitBytes:  stats.ReadCacheLimitBytes,
		WriteCacheBytes:      stats.WriteCacheBytes,
		WriteCacheLimitBytes: stats.WriteCacheLimitBytes,
		Volumes:              a.volumes(),
	}
	var err error
	if status.StoreTotalBytes, status.StoreFreeBytes, err = a.Catalog.Space(); err != nil {
		status.StoreError = err.Error()
	}
	reply(w, http.StatusOK, status)
}
