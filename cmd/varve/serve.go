package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/netutil"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/memlimit"
	"github.com/varve-storage/varve/internal/quota"
	"github.com/varve-storage/varve/internal/s3api"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/tcpwatch"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/nbd"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

// How long requests under way may delay the last commit. Together they stay
// within the 10 seconds that container runtimes allow by default.
const (
	httpStopTimeout = time.Second
	nbdStopTimeout  = 5 * time.Second
)

// maxWebConnections bounds those of HTTP, and those of S3.
const maxWebConnections = 4096

// server is one run of varve serve.
type server struct {
	serveFlags

	logger       *slog.Logger
	bufferBytes  int64 // bounds NBD's payloads, and S3's uploads
	configs      tlsConfigs
	keys         credentials.Pair
	nbdListeners []net.Listener
	httpListener net.Listener
	s3Listener   net.Listener
	node         *cluster.Node
	catalog      *volume.Catalog
	buckets      *objstore.Catalog
	scrubber     *scrub.Scrubber
}

func serveCommand() *cobra.Command {
	s := &server{}
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Serve a store's volumes over NBD, and its buckets over S3, until SIGTERM or Ctrl-C",
		Example: "  varve serve --volume disk0=10G",
		Args:    noArguments,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if err := fillFlags(cmd.Flags()); err != nil {
				return err
			}
			return s.check()
		},
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			// Losing whatever reads the logs must not take the disks away.
			signal.Ignore(syscall.SIGPIPE)
			memlimit.Keep()
			s.logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			limitBytes, err := memlimit.Limit()
			if err != nil {
				s.logger.Warn("cannot tell whether memory is limited; if it is, set GOMEMLIMIT", "error", err)
			}
			s.fitMemory(cmd.Flags(), limitBytes)
			return s.run(ctx, cmd.OutOrStdout())
		}),
	}
	s.define(cmd.Flags())
	return cmd
}

// run does what can fail without a trace before what changes the store.
func (s *server) run(ctx context.Context, stdout io.Writer) (err error) {
	if s.configs, err = s.tls.load(); err != nil {
		return err
	}
	defer s.closeListeners()
	if err := s.listen(); err != nil {
		return err
	}
	if s.keys, err = credentials.LoadOrGenerate(); err != nil {
		return err
	}
	if s.cacheDir != "" && !cluster.OnHDFS(s.store) {
		s.logger.Warn("--cache-dir is not used, as the store is local already")
	}
	s.node, err = cluster.Open(s.store, cluster.Options{
		Self: s.self(), Logger: s.logger, Lease: time.Duration(s.lease), CacheDir: s.cacheDir, CacheBytes: int64(s.cacheSize),
		NoLocalReads: !s.localReads,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.node.Close()) }()
	options := s.volumeOptions()
	options.Logger = s.logger
	var pool *compaction.Pool
	s.catalog, pool, err = volume.OpenOn(s.node, options)
	if err != nil {
		return err
	}
	s.scrubber = pool.Scrubber
	s.buckets, err = objstore.Open(s.node, objstore.Options{
		Logger: s.logger, Pool: pool, UploadExpiry: time.Duration(s.uploadExpiry), BufferBytes: s.bufferBytes,
	})
	if err == nil {
		if err = s.createVolumes(); err == nil {
			err = s.serve(ctx, stdout)
		}
		err = errors.Join(err, s.buckets.Close())
	}
	if err = errors.Join(err, s.catalog.Close()); err == nil {
		s.logger.Info("stopped with every write committed")
	}
	return err
}

// self is what the other servers of the store are told.
func (s *server) self() cluster.Server {
	self := cluster.Server{
		HTTP: advertised(s.httpListener.Addr(), s.advertise), S3: advertised(s.s3Listener.Addr(), s.advertise),
		AccessKey: s.keys.AccessKey, SecretKey: s.keys.SecretKey,
	}
	for _, l := range s.nbdListeners {
		self.NBD = append(self.NBD, advertised(l.Addr(), s.advertise))
	}
	return self
}

func (s *server) listen() (err error) {
	for _, address := range s.nbdAddresses {
		l, err := listenNBD(address)
		if err != nil {
			return err
		}
		s.nbdListeners = append(s.nbdListeners, l)
	}
	if s.httpListener, err = listenTCP("--http", s.httpAddress); err != nil {
		return err
	}
	s.s3Listener, err = listenTCP("--s3", s.s3Address)
	return err
}

// closeListeners is for a start that failed. Otherwise they are closed already.
func (s *server) closeListeners() {
	for _, l := range append(s.nbdListeners, s.httpListener, s.s3Listener) {
		if l != nil {
			_ = l.Close()
		}
	}
}

func (s *server) createVolumes() error {
	for _, spec := range s.volumes {
		err := s.catalog.Create(spec.Name, spec.SizeBytes)
		if err == nil {
			s.logger.Info("created a volume", "volume", spec.Name, "size_bytes", spec.SizeBytes)
			continue
		}
		// A server that was told to serve a volume takes it if it is free.
		info, infoErr := s.catalog.Info(spec.Name)
		switch {
		case errors.Is(infoErr, volume.ErrElsewhere):
			s.logger.Info("another server has a volume", "reason", infoErr)
		case infoErr != nil:
			return err
		case info.Err == nil && info.SizeBytes != spec.SizeBytes:
			s.logger.Warn("the volume exists with another size, which it keeps; correct --volume, or use 'varve volume resize'",
				"volume", spec.Name, "size_bytes", info.SizeBytes, "requested_bytes", spec.SizeBytes)
		}
	}
	return nil
}

// serve answers requests until ctx ends or a listener fails.
func (s *server) serve(ctx context.Context, stdout io.Writer) (err error) {
	registry, s3Counters := users.New(s.node, s.logger), &s3api.Counters{}
	quotas := &quota.Keeper{User: registry.Find, Volumes: s.catalog.List, ObjectBytes: s.buckets.LiveBytesOf, RefreshUsage: s.catalog.RefreshUsage}
	go quotas.Watch(ctx, s.catalog, s.logger)
	disks := exports{s.catalog, registry}
	nbdServer := nbd.NewServer(disks, s.logger)
	nbdServer.LimitPayloads(s.bufferBytes)
	nbdServer.UseTLS(s.configs.nbd)
	go disks.dropDeletedUsers(ctx)
	go registry.Scrub(ctx, time.Duration(s.scrubInterval))
	config := admin.Config{
		Catalog: s.catalog, Buckets: s.buckets, Users: registry, Quota: quotas, Cluster: s.node, Logger: s.logger, PeerTLS: s.configs.peers,
		NBDStats: nbdServer.Stats, S3Stats: s3Counters.Stats, ScrubInterval: time.Duration(s.scrubInterval), Scrubber: s.scrubber,
		Version: version(), Store: s.store, S3Address: s.s3Listener.Addr().(*net.TCPAddr),
	}
	if !cluster.OnHDFS(s.store) {
		config.Store = absolute(s.store)
	}
	ended := make(chan error, len(s.nbdListeners)+2)
	var nbdAddrs []net.Addr
	for _, l := range s.nbdListeners {
		nbdAddrs = append(nbdAddrs, l.Addr())
		config.NBDAddresses = append(config.NBDAddresses, flagForm(l.Addr()))
		go func() { ended <- nbdServer.Serve(l) }()
	}
	httpServer := admin.NewServer(config)
	go func() { ended <- httpServer.Serve(s.web(s.httpListener)) }()
	s3Server := s3api.NewServer(s.buckets, s3api.Config{
		Users: registry, Logger: s.logger, Domains: s.s3Domains, Admit: quotas.AdmitObject, PeerTLS: s.configs.peers, Counters: s3Counters,
	})
	go func() { ended <- s3Server.Serve(s.web(s.s3Listener)) }()

	s.logger.Info("serving", "version", config.Version, "store", config.Store, "credentials", s.keys.Source)
	if _, err := io.WriteString(stdout, banner(nbdAddrs, s.s3Listener.Addr(), s.httpListener.Addr(), s.servable(), os.Geteuid() == 0, s.configs.web != nil)); err != nil {
		s.logger.Warn("cannot print the addresses", "error", err)
	}
	select {
	case <-ctx.Done():
	case err = <-ended:
		err = fmt.Errorf("a listener failed: %w; start the server again", err)
	}
	s.logger.Info("stopping")
	s.stop("HTTP", httpServer.Shutdown, httpStopTimeout)
	s.stop("S3", s3Server.Shutdown, httpStopTimeout)
	s.stop("NBD", nbdServer.Shutdown, nbdStopTimeout)
	return err
}

func (s *server) web(l net.Listener) net.Listener {
	if l = netutil.LimitListener(tcpwatch.Listener(l), maxWebConnections); s.configs.web != nil {
		return tls.NewListener(l, s.configs.web)
	}
	return l
}

// servable returns the volumes that this server has, or would take if asked.
func (s *server) servable() []volume.Info {
	list, err := s.catalog.List()
	if err != nil {
		return s.catalog.Owned()
	}
	return slices.DeleteFunc(list, func(v volume.Info) bool { return v.Server != "" && v.Server != s.node.Self().ID })
}

// stop only warns: a request that is cut off was never acknowledged.
func (s *server) stop(protocol string, shutdown func(context.Context) error, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := shutdown(ctx); err != nil {
		s.logger.Warn("not every request has ended", "protocol", protocol, "error", err)
	}
}
