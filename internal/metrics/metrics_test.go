package metrics

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/s3api"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/nbd"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

type fixedCatalog struct{}

func (fixedCatalog) Usage() (store.Usage, error) {
	return store.Usage{TotalBytes: 100, FreeBytes: 40, UnderReplicatedBlocks: 3, MissingBlocks: 1}, nil
}

func (fixedCatalog) Members() []cluster.Member {
	return []cluster.Member{{Alive: true}, {Alive: true}, {}}
}

func (fixedCatalog) Stats() volume.Stats {
	return volume.Stats{ClientWrittenBytes: 1, LogWrittenBytes: 2, DataWrittenBytes: 3, ReadCacheHits: 4, WriteCacheHits: 5, ReadCacheMisses: 6, ScrubbedBytes: 14}
}

func (fixedCatalog) Owned() []volume.Info {
	return []volume.Info{
		{Name: "a", Created: time.Unix(15, 0), LiveBytes: 7, Damaged: []volume.Range{{Offset: 0, Length: 8}, {Offset: 20, Length: 1}}},
		{Name: "b", Created: time.Unix(15, 0), LastCheck: volume.Report{Time: time.Unix(16, 0), Lost: []string{"a file"}}, Err: errors.New("unreadable")},
	}
}

func TestScrape(t *testing.T) {
	stats := nbd.NewServer(nil, nbd.Options{}).Stats()
	stats.Connections = 2
	stats.Commands["write"] = nbd.CommandStats{Errors: 1, Total: 1500 * time.Millisecond, Buckets: []uint64{2, 3, 0, 1}}
	objects := func() objstore.Stats {
		return objstore.Stats{Buckets: 2, Objects: 11, LiveBytes: 12, FailedCommits: 13}
	}
	w := httptest.NewRecorder()
	Handler(Sources{
		Catalog: fixedCatalog{}, Cluster: fixedCatalog{}, NBD: func() nbd.Stats { return stats }, Objects: objects, S3: new(s3api.Counters).Stats,
		UsersCheck: func() users.Report { return users.Report{Lost: []string{"the list"}} }, ScrubInterval: time.Hour,
		Scrubber: scrub.New(scrub.Config{Interval: time.Hour, Rate: 17}),
	}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))

	for _, want := range []string{
		`client_written_bytes_total 1`,
		`log_written_bytes_total 2`,
		`data_written_bytes_total 3`,
		`cache_hits_total{cache="read"} 4`,
		`cache_hits_total{cache="write"} 5`,
		`cache_misses_total 6`,
		`store_free_bytes 40`,
		`store_under_replicated_blocks 3`,
		`store_missing_blocks 1`,
		`servers{state="alive"} 2`,
		`servers{state="silent"} 1`,
		`volume_live_bytes{volume="a"} 7`,
		`volume_damaged_bytes{volume="a"} 9`,
		`volume_failing{volume="a"} 0`,
		`volume_failing{volume="b"} 1`,
		`scrub_interval_seconds 3600`,
		`scrub_bytes_per_second 17`,
		`scrubbed_bytes_total 14`,
		`volume_last_check_timestamp_seconds{volume="a"} 15`,
		`volume_last_check_timestamp_seconds{volume="b"} 16`,
		`volume_check_failed{volume="a"} 0`,
		`volume_check_failed{volume="b"} 1`,
		`users_check_failed 1`,
		`buckets 2`,
		`objects 11`,
		`object_live_bytes 12`,
		`object_store_errors_total 13`,
		`nbd_connections 2`,
		`nbd_request_errors_total{op="write"} 1`,
		fmt.Sprintf(`nbd_request_duration_seconds_bucket{op="write",le="%g"} 5`, nbd.LatencyBound(1).Seconds()),
		`nbd_request_duration_seconds_bucket{op="write",le="+Inf"} 6`,
		`nbd_request_duration_seconds_sum{op="write"} 1.5`,
		`nbd_request_duration_seconds_count{op="flush"} 0`,
	} {
		if !strings.Contains(w.Body.String(), "\nvarve_"+want+"\n") {
			t.Errorf("missing: %s", want)
		}
	}
	if t.Failed() {
		t.Log(w.Body)
	}
}
