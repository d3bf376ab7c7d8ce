// Package server wires a store's volumes to their NBD and HTTP listeners.
package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/nbd"
	"github.com/varve-storage/varve/volume"
)

const (
	maxHTTPConnections = 256
	httpReadTimeout    = 15 * time.Second
	httpWriteTimeout   = 5 * time.Minute
	// stopTimeout bounds the wait for running requests before the final commit.
	stopTimeout = 10 * time.Second
)

// Volume is a volume that must exist.
type Volume struct {
	Name      string
	SizeBytes int64
}

// Config is how to run a server.
type Config struct {
	Store   string
	Options volume.Options // with a Logger
	NBD     []string       // HOST:PORT or unix:PATH
	HTTP    string
	Volumes []Volume
	Keys    credentials.Pair
	Version string
}

// Ready describes a server that has started.
type Ready struct {
	NBD     []net.Addr
	HTTP    net.Addr
	Volumes []volume.Info
}

// Run serves until ctx ends, then commits every volume.
func Run(ctx context.Context, config Config, ready func(Ready)) (err error) {
	logger := config.Options.Logger
	// The store comes first: if another server has it, that is the cause to name.
	catalog, err := volume.Open(config.Store, config.Options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, catalog.Close()) }()

	var started Ready
	var listeners []net.Listener
	var addresses []string
	for _, address := range config.NBD {
		l, err := listen("--nbd", address)
		if err != nil {
			return err
		}
		defer func() { _ = l.Close() }()
		listeners, started.NBD, addresses = append(listeners, l), append(started.NBD, l.Addr()), append(addresses, Address(l.Addr()))
		if exposed(l) {
			logger.Warn("NBD has no authentication: whoever reaches this address can read and write every volume", "address", l.Addr())
		}
	}
	httpListener, err := listen("--http", config.HTTP)
	if err != nil {
		return err
	}
	defer func() { _ = httpListener.Close() }()
	if exposed(httpListener) {
		logger.Warn("HTTP is not encrypted: the key pair crosses the network in clear", "address", httpListener.Addr())
	}
	for _, v := range config.Volumes {
		if err := ensure(catalog, v, logger); err != nil {
			return err
		}
	}

	nbdServer := nbd.NewServer(exports{catalog}, logger)
	httpServer := &http.Server{
		Handler: admin.NewHandler(admin.Config{
			Catalog: catalog, NBD: nbdServer, Keys: config.Keys, Version: config.Version, Store: config.Store, NBDAddresses: addresses,
		}),
		ReadTimeout: httpReadTimeout, WriteTimeout: httpWriteTimeout, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, len(listeners)+1)
	go func() { failed <- httpServer.Serve(netutil.LimitListener(httpListener, maxHTTPConnections)) }()
	for _, l := range listeners {
		go func() { failed <- nbdServer.Serve(l) }()
	}
	started.HTTP, started.Volumes = httpListener.Addr(), catalog.List()
	ready(started)

	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	logger.Info("stopping")
	stopping, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if err := errors.Join(nbdServer.Shutdown(stopping), httpServer.Shutdown(stopping)); err != nil {
		logger.Warn("committing without waiting any longer", "error", err)
	}
	return err
}

func ensure(catalog *volume.Catalog, v Volume, logger *slog.Logger) error {
	info, err := catalog.Info(v.Name)
	if errors.Is(err, volume.ErrNotFound) {
		return catalog.Create(v.Name, v.SizeBytes)
	}
	if err == nil && info.Err == nil && info.SizeBytes != v.SizeBytes {
		logger.Warn("the volume exists, and keeps its size", "volume", v.Name, "size_bytes", info.SizeBytes, "asked_bytes", v.SizeBytes)
	}
	return err
}

// exports shows a catalog to NBD.
type exports struct{ catalog *volume.Catalog }

func (e exports) List() (names []string) {
	for _, info := range e.catalog.List() {
		names = append(names, info.Name)
	}
	return names
}

func (e exports) Open(name, client string) (nbd.Device, error) {
	v, err := e.catalog.Attach(name, client)
	if err != nil {
		return nil, err
	}
	return v, nil
}
