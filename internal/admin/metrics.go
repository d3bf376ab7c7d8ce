package admin

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/varve-storage/varve/internal/nbd"
)

const maxScrapes = 4

// collector reads counters at scrape time, so that requests pay for no metric.
type collector struct{ *api }

func (a *api) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{a}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

// Describe sends nothing: which metrics exist depends on the volumes.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	// family returns a function that sends one sample of a metric.
	family := func(kind prometheus.ValueType, name, help string, label ...string) func(int64, ...string) {
		desc := prometheus.NewDesc("varve_"+name, help, label, nil)
		return func(value int64, label ...string) {
			out <- prometheus.MustNewConstMetric(desc, kind, float64(value), label...)
		}
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue

	s := c.Catalog.Stats()
	written := family(counter, "written_bytes_total", "Bytes written by clients, to logs and to data files.", "layer")
	written(s.ClientWrittenBytes, "client")
	written(s.LogWrittenBytes, "log")
	written(s.DataWrittenBytes, "data")
	family(counter, "read_bytes_total", "Bytes read by clients.")(s.ClientReadBytes)
	hits := family(counter, "cache_hits_total", "Blocks read from a cache.", "cache")
	hits(s.ReadCacheHits, "read")
	hits(s.WriteCacheHits, "write")
	family(counter, "cache_misses_total", "Blocks read from the store for a client.")(s.ReadCacheMisses)
	family(counter, "read_ahead_blocks_total", "Blocks read from the store ahead of need.")(s.ReadAheadBlocks)
	used := family(gauge, "cache_bytes", "Memory that a cache uses.", "cache")
	used(s.ReadCacheBytes, "read")
	used(s.WriteCacheBytes, "write")
	family(counter, "syncs_total", "Commits to logs and data files.")(s.Syncs)
	family(counter, "store_errors_total", "Commits to logs and data files that failed.")(s.StoreErrors)
	family(counter, "damaged_reads_total", "Blocks that failed their checksum.")(s.DamagedReads)
	if _, free, err := c.Catalog.Space(); err == nil {
		family(gauge, "store_free_bytes", "Free space in the store.")(free)
	}

	live := family(gauge, "volume_live_bytes", "Size of a volume's blocks that hold data.", "volume")
	stored := family(gauge, "volume_stored_bytes", "Size of a volume's files.", "volume")
	for _, info := range c.Catalog.List() {
		live(info.LiveBytes, info.Name)
		stored(info.StoredBytes, info.Name)
	}

	stats := c.NBD.Stats()
	family(gauge, "nbd_connections", "Open NBD connections.")(int64(stats.Connections))
	failed := family(counter, "nbd_errors_total", "NBD requests answered with an error.", "command")
	latency := prometheus.NewDesc("varve_nbd_request_seconds", "Time from an NBD request's arrival to its reply.", []string{"command"}, nil)
	for i, name := range nbd.Commands {
		if name == "" {
			continue
		}
		command, buckets, count := stats.Commands[i], map[float64]uint64{}, uint64(0)
		for bucket, n := range command.Buckets {
			if count += n; bucket < nbd.LatencyBuckets {
				buckets[nbd.LatencyBound(bucket).Seconds()] = count
			}
		}
		failed(int64(command.Errors), name)
		out <- prometheus.MustNewConstHistogram(latency, count, command.Total.Seconds(), buckets, name)
	}
}
