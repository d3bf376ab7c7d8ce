package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/attach"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/nbdclient"
)

const (
	maxAttachConnections = 16
	maxAttachWait        = 7 * 24 * time.Hour
)

// attachFlags are the flags of attach.
type attachFlags struct {
	connections            int
	wait                   durationFlag
	address, cert, key, ca string
}

func attachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "attach NAME[@SNAP]",
		Short: "Make a volume a block device that outlives server restarts, and print its path",
		Args:  arguments(diskArgument),
	}
	f := attachFlags{wait: durationFlag(10 * time.Minute)}
	cmd.Flags().IntVar(&f.connections, "connections", 4, "use `N` connections")
	cmd.Flags().Var(&f.wait, "wait", "how long I/O waits for a server before the device fails")
	cmd.Flags().StringVar(&f.address, "nbd", "", "connect to `HOST:PORT` or unix:PATH (default: the address of the volume's owner)")
	cmd.Flags().StringVar(&f.cert, "tls-cert", "", "the client certificate that names you, as a PEM `FILE`")
	cmd.Flags().StringVar(&f.key, "tls-key", "", "its private key, as a PEM `FILE` (default: in the certificate's)")
	cmd.Flags().StringVar(&f.ca, "tls-ca", "", "the authority that signed the server's certificate, as a PEM `FILE` (default: $VARVE_CA_FILE, or the system's)")
	cmd.PreRunE = func(*cobra.Command, []string) error { return f.check() }
	return reporting(cmd,
		func(ctx context.Context, args []string) (attach.Attachment, error) {
			if !attach.IsSupervisor() {
				return attach.Start(args[0])
			}
			a, err := remote(f.supervise)(ctx, args)
			if err != nil {
				attach.Decline(err)
			}
			return a, err
		},
		func(a attach.Attachment) []string { return []string{a.Device} })
}

func (f *attachFlags) check() error {
	switch wait := time.Duration(f.wait); {
	case f.connections < 1 || f.connections > maxAttachConnections:
		return fmt.Errorf("invalid --connections %d: use 1 to %d", f.connections, maxAttachConnections)
	case wait < time.Second || wait > maxAttachWait:
		return fmt.Errorf("invalid --wait %s: use 1s to 7d", &f.wait)
	case f.key != "" && f.cert == "":
		return errors.New("--tls-key without a certificate: add --tls-cert")
	}
	return nil
}

// supervise is the work of the background process.
func (f *attachFlags) supervise(ctx context.Context, c *client.Client, args []string) (_ attach.Attachment, err error) {
	server, err := url.Parse(serverURL())
	if err != nil {
		return attach.Attachment{}, err
	}
	options := attach.Options{Name: args[0], Connections: f.connections, Wait: time.Duration(f.wait)}
	options.Locate = func(ctx context.Context) ([]string, error) { return f.locate(ctx, c, args[0], server.Hostname()) }
	if server.Scheme == "https" || f.cert != "" || f.ca != "" {
		options.TLS, err = f.tlsConfig()
	}
	if err == nil {
		err = attach.Supervise(ctx, options)
	}
	if errors.Is(err, nbdclient.ErrNeedsTLS) || err != nil && strings.Contains(err.Error(), "tls: ") {
		err = fmt.Errorf("%w; give a client certificate and the server's authority with --tls-cert, --tls-key and --tls-ca", err)
	}
	return attach.Attachment{}, err
}

func (f *attachFlags) locate(ctx context.Context, c *client.Client, name, host string) ([]string, error) {
	name, _, _ = strings.Cut(name, "@")
	v, err := c.Volume(ctx, name)
	if refused(err, client.CodeNotFound) {
		return nil, attach.Gone{Cause: err}
	} else if err != nil {
		return nil, err
	}
	if f.address != "" {
		return []string{f.address}, nil
	}
	endpoints, err := c.Endpoints(ctx)
	return attach.Addresses(endpoints.Servers, v.Server, endpoints.Server, host), err
}

func (f *attachFlags) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.cert != "" {
		pair, err := tls.LoadX509KeyPair(f.cert, cmp.Or(f.key, f.cert))
		if err != nil {
			return nil, fmt.Errorf("read the client certificate %s: %w", f.cert, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	var err error
	config.RootCAs, err = credentials.Authorities(cmp.Or(f.ca, os.Getenv(caVariable)))
	return config, err
}

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "detach NAME[@SNAP]", Short: "Flush and remove the block device of a volume", Args: arguments(diskArgument)}
	force := cmd.Flags().Bool("force", false, "cut the device off even if it is in use or the server is gone; writes since the last flush may be lost")
	return reporting(cmd,
		func(_ context.Context, args []string) (attach.Detached, error) {
			d, err := attach.Detach(args[0], *force)
			if err == nil && d.Failure != "" && !*force {
				err = fmt.Errorf("detached %s from %s, but the device had failed: %s; writes since the last flush may be lost, so check the file system before you mount it",
					d.Name, d.Device, d.Failure)
			}
			return d, err
		},
		func(d attach.Detached) []string {
			return []string{fmt.Sprintf("Detached %s from %s.", d.Name, d.Device)}
		})
}
