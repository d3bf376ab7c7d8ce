package attach

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"net"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdclient"
	"github.com/varve-storage/varve/nbd"
)

// identity returns settings for both ends of a loopback connection, which trust only each other.
func identity(t *testing.T) *tls.Config {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "alice"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotAfter: time.Now().AddDate(0, 0, 1),
	}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	certificate, err := x509.ParseCertificate(encoded)
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(certificate)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{encoded}, PrivateKey: private}},
		RootCAs:      pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}
}

func TestTLS(t *testing.T) {
	listen := func(config *tls.Config) []string {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		server := nbd.NewServer(&cachingServer{cached: []byte("secret")}, nbd.Options{Logger: quiet, TLS: config})
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Shutdown(t.Context()) }) // which does not wait
		return []string{listener.Addr().String()}
	}
	trusted := identity(t)
	secure, plain := listen(trusted), listen(nil)
	connect := func(config *tls.Config, addresses []string) (*session, error) {
		return Options{Name: "disk0", Connections: 2, TLS: config}.connect(t.Context(), addresses)
	}

	s, err := connect(trusted, secure)
	must(t, err)
	got := make([]byte, 6)
	must(t, s.conns[0].Do(nbdclient.Request{Command: nbdclient.Write, Length: 1, Data: []byte("S")}))
	if must(t, s.conns[1].Do(nbdclient.Request{Command: nbdclient.Read, Length: 6, Data: got})); string(got) != "Secret" {
		t.Errorf("read %q", got)
	}
	if _, err := connect(nil, secure); !errors.Is(err, nbdclient.ErrNeedsTLS) {
		t.Errorf("without TLS: %v", err)
	}
	if _, err := connect(identity(t), secure); !errors.As(err, new(*tls.CertificateVerificationError)) {
		t.Errorf("with a server that is not trusted: %v", err)
	}
	if _, err := connect(trusted, plain); err == nil {
		t.Error("a client with TLS fell back to none")
	}
}
