package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/netutil"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/nbd"
	"github.com/varve-storage/varve/volume"
)

// How long requests under way may delay the last commit. Together they stay
// within the 10 seconds that container runtimes allow by default.
const (
	httpStopTimeout = time.Second
	nbdStopTimeout  = 5 * time.Second
)

const maxHTTPConnections = 256

// gcPercent keeps memory near the caches' size. They are most of the heap and
// hold few pointers, so collecting often costs little.
const gcPercent = 25

// server is one run of varve serve.
type server struct {
	store, httpAddress    string
	nbdAddresses          []string
	volumes               volumesFlag
	readCache, writeCache sizeFlag

	logger       *slog.Logger
	keys         credentials.Pair
	nbdListeners []net.Listener
	httpListener net.Listener
	catalog      *volume.Catalog
}

func serveCommand() *cobra.Command {
	s := &server{readCache: sizeFlag(volume.DefaultReadCacheBytes), writeCache: sizeFlag(volume.DefaultWriteCacheBytes)}
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Serve a store's volumes over NBD until SIGTERM or Ctrl-C",
		Example: "  varve serve --volume disk0=10G",
		Args:    noArguments,
		PreRunE: func(*cobra.Command, []string) error { return s.checkFlags() },
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			// Losing whatever reads the logs must not take the disks away.
			signal.Ignore(syscall.SIGPIPE)
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(gcPercent)
			}
			s.logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			return s.run(ctx, cmd.OutOrStdout())
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&s.store, "store", "./varve-data", "the `DIR` that holds the volumes, created if need be")
	flags.StringArrayVar(&s.nbdAddresses, "nbd", []string{"127.0.0.1:10809"}, "serve NBD at `HOST:PORT` or unix:PATH; may be repeated")
	flags.StringVar(&s.httpAddress, "http", strings.TrimPrefix(client.DefaultURL, "http://"), "serve the admin API, /metrics and /healthz at `HOST:PORT`")
	flags.Var(&s.volumes, "volume", "create this volume unless it exists; may be repeated")
	flags.Var(&s.readCache, "read-cache", "memory for recently read blocks, shared by all volumes")
	flags.Var(&s.writeCache, "write-cache", "memory for recent writes, shared by all volumes")
	return cmd
}

func (s *server) checkFlags() error {
	for _, address := range s.nbdAddresses {
		if err := checkNBDAddress(address); err != nil {
			return err
		}
	}
	if int64(s.writeCache) < volume.MinWriteCacheBytes {
		return fmt.Errorf("--write-cache %s is too small: use at least %s", &s.writeCache, bytesize.Format(volume.MinWriteCacheBytes))
	}
	return checkTCPAddress("--http", s.httpAddress)
}

// run does what can fail without a trace before what changes the store.
func (s *server) run(ctx context.Context, stdout io.Writer) (err error) {
	defer s.closeListeners()
	if err := s.listen(); err != nil {
		return err
	}
	if s.keys, err = credentials.LoadOrGenerate(); err != nil {
		return err
	}
	s.catalog, err = volume.Open(s.store, volume.Options{
		ReadCacheBytes:  max(int64(s.readCache), 1), // 0 would mean the default
		WriteCacheBytes: int64(s.writeCache),
		Logger:          s.logger,
	})
	if err != nil {
		return err
	}
	if err = s.createVolumes(); err == nil {
		err = s.serve(ctx, stdout)
	}
	if err = errors.Join(err, s.catalog.Close()); err == nil {
		s.logger.Info("stopped with every write committed")
	}
	return err
}

func (s *server) listen() (err error) {
	for _, address := range s.nbdAddresses {
		l, err := listenNBD(address)
		if err != nil {
			return err
		}
		s.nbdListeners = append(s.nbdListeners, l)
		s.warnIfExposed(l.Addr(), "NBD has no authentication or encryption: whoever reaches this address can read and write every volume")
	}
	if s.httpListener, err = listenTCP("--http", s.httpAddress); err != nil {
		return err
	}
	s.warnIfExposed(s.httpListener.Addr(), "HTTP is not encrypted: whoever sees the traffic to this address learns the key pair")
	return nil
}

func (s *server) warnIfExposed(addr net.Addr, risk string) {
	if tcp, ok := addr.(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
		s.logger.Warn(risk+"; use a loopback address or a network that you trust", "address", addr.String())
	}
}

// closeListeners is for a start that failed. Otherwise they are closed already.
func (s *server) closeListeners() {
	for _, l := range s.nbdListeners {
		_ = l.Close()
	}
	if s.httpListener != nil {
		_ = s.httpListener.Close()
	}
}

func (s *server) createVolumes() error {
	for _, spec := range s.volumes {
		info, err := s.catalog.Info(spec.Name)
		switch {
		case errors.Is(err, volume.ErrNotFound):
			if err := s.catalog.Create(spec.Name, spec.SizeBytes); err != nil {
				return err
			}
			s.logger.Info("created a volume", "volume", spec.Name, "size_bytes", spec.SizeBytes)
		case err != nil:
			return err
		case info.Err == nil && info.SizeBytes != spec.SizeBytes:
			s.logger.Warn("the volume exists with another size, which it keeps; correct --volume, or choose another name",
				"volume", spec.Name, "size_bytes", info.SizeBytes, "requested_bytes", spec.SizeBytes)
		}
	}
	return nil
}

// serve answers requests until ctx ends or a listener fails.
func (s *server) serve(ctx context.Context, stdout io.Writer) (err error) {
	nbdServer := nbd.NewServer(exports{s.catalog}, s.logger)
	config := admin.Config{
		Catalog: s.catalog, NBDStats: nbdServer.Stats, Keys: s.keys, Logger: s.logger,
		Version: version(), Store: absolute(s.store),
	}
	ended := make(chan error, len(s.nbdListeners)+1)
	var nbdAddrs []net.Addr
	for _, l := range s.nbdListeners {
		nbdAddrs = append(nbdAddrs, l.Addr())
		config.NBDAddresses = append(config.NBDAddresses, flagForm(l.Addr()))
		go func() { ended <- nbdServer.Serve(l) }()
	}
	httpServer := admin.NewServer(config)
	go func() { ended <- httpServer.Serve(netutil.LimitListener(s.httpListener, maxHTTPConnections)) }()

	s.logger.Info("serving", "version", config.Version, "store", config.Store, "credentials", s.keys.Source)
	if _, err := io.WriteString(stdout, banner(nbdAddrs, s.httpListener.Addr(), s.catalog.List(), os.Geteuid() == 0)); err != nil {
		s.logger.Warn("cannot print the addresses", "error", err)
	}
	select {
	case <-ctx.Done():
	case err = <-ended:
		err = fmt.Errorf("a listener failed: %w; start the server again", err)
	}
	s.logger.Info("stopping")
	s.stop("HTTP", httpServer.Shutdown, httpStopTimeout)
	s.stop("NBD", nbdServer.Shutdown, nbdStopTimeout)
	return err
}

// stop only warns: a request that is cut off was never acknowledged.
func (s *server) stop(protocol string, shutdown func(context.Context) error, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := shutdown(ctx); err != nil {
		s.logger.Warn("not every request has ended", "protocol", protocol, "error", err)
	}
}
