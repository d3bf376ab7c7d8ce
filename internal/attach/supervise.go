package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/nbd"
)

const (
	sectorBytes  = 512
	sizeInterval = 2 * time.Second
	// After connectAttempts with several connections, the device gets one.
	connectAttempts = 8
)

// Supervise connects a device, lets Start return, and relays until the device is
// disconnected or a signal asks it to stop.
func Supervise(ctx context.Context, o Options) error {
	syscall.CloseOnExec(reportDescriptor)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()
	avoidOOMKiller()
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	l, err := openLink(ctx, o, logger)
	if err != nil {
		return err
	}
	if l.first.SizeBytes < sectorBytes {
		return fmt.Errorf("%s is smaller than a sector: grow it with 'varve volume resize'", o.Name)
	}
	if err := os.Chdir("/"); err != nil { // so that it keeps no file system busy
		return err
	}
	p, front := runFilesOf(o.Name), newRelay(l)
	server := nbd.NewServer(front, nbd.Options{Logger: logger, NoProxies: true}) // its client is the kernel
	r, err := connect(p, server, o, logger)
	if err != nil {
		return err
	}
	r.SizeBytes, r.ReadOnly = l.first.SizeBytes, l.first.ReadOnly
	if err = p.save(r); err == nil {
		err = report(r)
	}
	if err != nil {
		return errors.Join(err, disconnectDevice(r.Device))
	}

	go followSize(front, r, logger)
	for failed := l.alive.Done(); front.open.Load() > 0 && ctx.Err() == nil; {
		select {
		case <-front.closed:
		case <-ctx.Done():
		case <-failed:
			failed, r.Failure = nil, context.Cause(l.alive).Error()
			logger.Error("the device has failed; unmount and detach it", "cause", r.Failure)
			if err := p.save(r); err != nil {
				logger.Error("cannot record that; detach with --force", "error", err)
			}
		}
	}
	stopped := front.open.Load() > 0
	// Nothing may be acknowledged after the last flush. The link bounds the wait.
	if err = errors.Join(server.Shutdown(context.Background()), l.close()); err != nil {
		r.Failure = err.Error()
	} else if stopped {
		r.Failure = "its supervisor was stopped"
	}
	r.Flushed = r.Failure == ""
	err = errors.Join(err, p.save(r))
	if stopped && r.connected() { // which ends the requests that got no answer
		err = errors.Join(err, disconnectDevice(r.Device))
	}
	return err
}

// connect has nbd-client connect a device to the server.
func connect(p runFiles, server *nbd.Server, o Options, logger *slog.Logger) (r state, err error) {
	_ = os.Remove(p.socket()) // of a supervisor that was killed
	listener, err := net.Listen("unix", p.socket())
	if err != nil {
		return r, err
	}
	go func() { _ = server.Serve(listener) }() // until it is closed
	defer func() { _ = listener.Close() }()    // it is of no more use
	for attempt := 1; ; attempt++ {
		if r.Device, err = connectDevice(p.socket(), o); err != nil {
			return r, err
		}
		if o.Connections == 1 || !usesRescuerThread(r.Device) {
			break
		}
		logger.Warn("the kernel had no thread for each connection; connecting again", "device", r.Device)
		if err := disconnectDevice(r.Device); err != nil {
			return r, err
		}
		if attempt == connectAttempts {
			o.Connections = 1
		}
	}
	r.Name, r.Connections, r.PID, r.Log, r.Connector = o.Name, o.Connections, os.Getpid(), p.log(), connector(r.Device)
	return r, nil
}

// followSize grows the device with the volume, until the link ends.
func followSize(front *relay, r state, logger *slog.Logger) {
	for clock.Sleep(front.link.alive, sizeInterval) == nil {
		sizeBytes, err := front.link.currentSize()
		if err != nil || sizeBytes <= front.Size() || !r.connected() { // the link reports what matters
			continue
		}
		front.sizeBytes.Store(sizeBytes)
		if err := resizeDevice(r.Device, sizeBytes); err != nil {
			logger.Error("cannot grow the device; detach it and attach it again", "error", err)
		} else {
			logger.Info("the device has grown", "size_bytes", sizeBytes)
		}
	}
}
