package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
)

const (
	urlVariable = "VARVE_URL"
	caVariable  = "VARVE_CA_FILE"
)

// remote gives call a client for the server that the environment names. If the server cannot be
// reached or refuses the keys, the error says which variable to set.
func remote[T any](call func(ctx context.Context, c *client.Client, args []string) (T, error)) func(context.Context, []string) (T, error) {
	return func(ctx context.Context, args []string) (result T, err error) {
		// With no credentials the call is still made: most likely no server has
		// been started yet, and that is the thing to say.
		keys, keysErr := credentials.Load()
		if keysErr != nil && !errors.Is(keysErr, credentials.ErrNone) {
			return result, keysErr
		}
		address := serverURL()
		roots, err := credentials.Authorities(os.Getenv(caVariable))
		if err != nil {
			return result, fmt.Errorf("%s: %w", caVariable, err)
		}
		c, err := client.New(address, keys.AccessKey, keys.SecretKey, client.WithTLSConfig(&tls.Config{RootCAs: roots}))
		if err != nil {
			return result, fmt.Errorf("%s: %w", urlVariable, err)
		}
		result, err = call(ctx, c, args)
		if refused(err, client.CodeUnauthorized) {
			return result, cmp.Or(keysErr, fmt.Errorf("the server at %s refused the credentials in %s: set %s and %s to the pair that it started with, or to a user's",
				address, keys.Source, credentials.AccessKeyVariable, credentials.SecretKeyVariable))
		}
		if failed, ok := errors.AsType[*url.Error](err); ok {
			return result, unanswered(address, failed)
		}
		return result, err
	}
}

// unanswered explains a request that the server at address gave no answer to.
func unanswered(address string, failed *url.Error) error {
	if wrongHost, ok := errors.AsType[x509.HostnameError](failed); ok {
		return fmt.Errorf("the server at %s is not trusted (%w): set %s to a host that its certificate names", address, wrongHost, urlVariable)
	}
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](failed); ok {
		return fmt.Errorf("the server at %s is not trusted (%w): set %s to the PEM file of its authority", address, untrusted.Err, caVariable)
	}
	if errors.Is(failed, http.ErrSchemeMismatch) {
		return fmt.Errorf("the server at %s does not use TLS: start %s with http://", address, urlVariable)
	}
	if s3, err := url.Parse(failed.URL); err == nil && !strings.Contains(address, s3.Host) {
		return fmt.Errorf("no answer from the server's S3 address %s (%w): check that the server runs, and that its --s3 can be reached from here",
			s3.Host, failed.Err)
	}
	advice := "start one with 'varve serve'"
	if op, ok := errors.AsType[*net.OpError](failed); !ok || op.Op != "dial" {
		advice = "look in its log and check whether the command took effect"
	}
	return fmt.Errorf("no answer from a server at %s (%w): %s, or set %s to the HTTP address that it printed", address, failed.Err, advice, urlVariable)
}

// remoteChecked is remote for a command that leaves its arguments to the client and the
// server to check. What they find invalid is wrong usage.
func remoteChecked[T any](call func(ctx context.Context, c *client.Client, args []string) (T, error)) func(context.Context, []string) (T, error) {
	return remote(func(ctx context.Context, c *client.Client, args []string) (T, error) {
		result, err := call(ctx, c, args)
		if refused(err, client.CodeInvalid) {
			return result, misuse{err}
		}
		return result, err
	})
}

func refused(err error, code string) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && refusal.Code == code
}

// serverURL also takes a bare HOST:PORT, as --http does.
func serverURL() string {
	address := cmp.Or(strings.TrimSpace(os.Getenv(urlVariable)), client.DefaultURL)
	if !strings.Contains(address, "://") {
		return "http://" + address
	}
	return address
}
