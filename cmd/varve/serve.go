package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/server"
	"github.com/varve-storage/varve/volume"
)

const (
	defaultHTTP = "127.0.0.1:10810"
	// gcPercent keeps memory near the caches' size. They are most of the heap
	// and hold few pointers, so collecting often costs little.
	gcPercent = 25
)

func serveCommand() *cobra.Command {
	config := server.Config{Version: version(), Options: volume.Options{
		ReadCacheBytes: volume.DefaultReadCacheBytes, WriteCacheBytes: volume.DefaultWriteCacheBytes,
		Logger: slog.New(slog.NewTextHandler(os.Stderr, nil)),
	}}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the server", Example: "  varve serve --volume disk0=10G", Args: cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			err := server.CheckAddress(config.HTTP, false)
			for _, address := range config.NBD {
				err = errors.Join(err, server.CheckAddress(address, true))
			}
			return err
		},
		RunE: action(func(cmd *cobra.Command, _ []string) error { return serve(cmd.Context(), config) }),
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Store, "store", "./varve-data", "the `directory` that holds the data")
	flags.StringArrayVar(&config.NBD, "nbd", []string{"127.0.0.1:10809"}, "NBD `address`, HOST:PORT or unix:PATH; may be repeated")
	flags.StringVar(&config.HTTP, "http", defaultHTTP, "`address` of the admin API, /metrics and /healthz")
	flags.Var(volumesFlag{&config.Volumes}, "volume", "create a volume unless it exists; may be repeated")
	flags.Var(sizeFlag{&config.Options.ReadCacheBytes, atLeast(64 << 10)}, "read-cache", "read cache of the whole server")
	flags.Var(sizeFlag{&config.Options.WriteCacheBytes, atLeast(volume.MinWriteCacheBytes)}, "write-cache", "write cache of the whole server")
	return cmd
}

func serve(ctx context.Context, config server.Config) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop)   // a second signal kills
	signal.Ignore(syscall.SIGPIPE) // a closed log pipe must not take the disks away
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	keys, source, err := credentials.Load(true)
	if err != nil {
		return err
	}
	config.Keys = keys
	return server.Run(ctx, config, func(ready server.Ready) { fmt.Print(banner(config.Store, source, ready)) })
}
