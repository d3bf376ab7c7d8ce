package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/duration"
	"github.com/varve-storage/varve/volume"
)

const defaultCacheBytes = 10 << 30

// serveFlags is what varve serve is told.
type serveFlags struct {
	store, httpAddress    string
	s3Address             string
	s3Domains             []string
	uploadExpiry          durationFlag
	nbdAddresses          []string
	volumes               volumesFlag
	readCache, writeCache sizeFlag
	spaceRatio            float64

	scrubInterval durationFlag
	scrubRate     sizeFlag
	tls           tlsFlags

	localReads          bool
	advertise, cacheDir string
	cacheSize           sizeFlag
	lease               durationFlag
}

func (f *serveFlags) define(flags *pflag.FlagSet) {
	f.readCache, f.writeCache = sizeFlag(volume.DefaultReadCacheBytes), sizeFlag(volume.DefaultWriteCacheBytes)
	f.cacheSize, f.lease, f.uploadExpiry = defaultCacheBytes, durationFlag(cluster.DefaultLease), durationFlag(24*time.Hour)
	f.scrubInterval, f.scrubRate = durationFlag(volume.DefaultScrubInterval), sizeFlag(volume.DefaultScrubRate)
	f.tls.define(flags)
	flags.String(configFlag, "", "read flags from this TOML `FILE`; each can also be a variable, such as VARVE_READ_CACHE")
	flags.Var(&f.scrubInterval, "scrub-interval", "check each volume and bucket in the background this often; 0 for never")
	flags.Var(&f.scrubRate, "scrub-rate", "how much that may read a second, for all volumes and buckets together")
	flags.StringVar(&f.store, "store", "./varve-data", "the `DIR` or hdfs://HOST:PORT/PATH that holds the data, created if need be")
	flags.StringArrayVar(&f.nbdAddresses, "nbd", []string{"127.0.0.1:10809"}, "serve NBD at `HOST:PORT` or unix:PATH; may be repeated")
	flags.StringVar(&f.httpAddress, "http", strings.TrimPrefix(client.DefaultURL, "http://"), "serve the admin API, the dashboard, /metrics and /healthz at `HOST:PORT`")
	flags.StringVar(&f.s3Address, "s3", "127.0.0.1:10811", "serve the S3 API at `HOST:PORT`")
	flags.StringArrayVar(&f.s3Domains, "s3-domain", nil, "also address buckets as BUCKET.`DOMAIN`; may be repeated")
	flags.Var(&f.uploadExpiry, "upload-expiry", "drop a multipart upload that has had no new part for this long")
	flags.Var(&f.volumes, "volume", "create this volume unless it exists; may be repeated")
	flags.Var(&f.readCache, "read-cache", "memory for recently read blocks, shared by all volumes")
	flags.Var(&f.writeCache, "write-cache", "memory for recent writes, shared by all volumes")
	flags.Float64Var(&f.spaceRatio, "space-ratio", volume.DefaultSpaceRatio, "compact what stores more than `RATIO` times its live data")
	flags.StringVar(&f.cacheDir, "cache-dir", "", "cache reads from HDFS in this local `DIR`, which may be lost at any time")
	flags.Var(&f.cacheSize, "cache-size", "how much --cache-dir may hold")
	flags.BoolVar(&f.localReads, "local-reads", true, "on HDFS, read the files of a datanode on this machine directly, if it allows that")
	flags.Var(&f.lease, "lease", "on HDFS, take over from a server that has been silent for this long; give all servers the same")
	flags.StringVar(&f.advertise, "advertise", "", "on HDFS, the `HOST` at which others reach this server (default: the one it listens on)")
}

func (f *serveFlags) volumeOptions() volume.Options {
	return volume.Options{ // in which 0 would mean the default
		ReadCacheBytes: max(int64(f.readCache), 1), WriteCacheBytes: int64(f.writeCache), SpaceRatio: cmp.Or(f.spaceRatio, -1),
		ScrubInterval: cmp.Or(time.Duration(f.scrubInterval), -1), ScrubRate: max(int64(f.scrubRate), 1),
	}
}

func (f *serveFlags) check() error {
	for _, address := range f.nbdAddresses {
		if err := checkNBDAddress(address); err != nil {
			return err
		}
	}
	if int64(f.writeCache) < volume.MinWriteCacheBytes {
		return fmt.Errorf("--write-cache %s is too small: use at least %s", &f.writeCache, bytesize.Format(volume.MinWriteCacheBytes))
	}
	if lease := time.Duration(f.lease); lease < cluster.MinLease || lease > cluster.MaxLease {
		return fmt.Errorf("invalid --lease %s: use %s to %s", &f.lease, duration.Format(cluster.MinLease), duration.Format(cluster.MaxLease))
	}
	if err := f.volumeOptions().Check(); err != nil {
		return err
	}
	if f.scrubRate == 0 {
		return errors.New("--scrub-rate 0 would never finish: use --scrub-interval 0 for no scrub")
	}
	if f.uploadExpiry == 0 {
		return errors.New("--upload-expiry 0 would drop every upload: use a longer time, as in 24h")
	}
	return cmp.Or(checkTCPAddress("--http", f.httpAddress), checkTCPAddress("--s3", f.s3Address), f.tls.check(f.nbdAddresses, f.httpAddress, f.s3Address))
}
