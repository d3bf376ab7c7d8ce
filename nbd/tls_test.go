package nbd

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"math/big"
	"net"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/internal/nbdtest"
)

// useTLS gives the server a certificate, and returns settings that trust it.
func (f fixture) useTLS() *tls.Config {
	public, private, err := ed25519.GenerateKey(nil)
	f.must(err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{"server"}, NotAfter: time.Now().AddDate(0, 0, 1)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	f.must(err)
	certificate, err := x509.ParseCertificate(encoded)
	f.must(err)
	pool := x509.NewCertPool()
	pool.AddCert(certificate)
	f.server.tls = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{encoded}, PrivateKey: private}}}
	return &tls.Config{RootCAs: pool, ServerName: "server", MaxVersion: tls.VersionTLS12}
}

// strict tells the end of a socket from the end of TLS, which crypto/tls does not.
type strict struct{ net.Conn }

func (s strict) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n == 0 && err != nil {
		err = io.ErrClosedPipe
	}
	return n, err
}

func TestTLSIsForcedOnTCPAndShutDownAtTheEnd(t *testing.T) {
	f := start(t, time.Minute)
	f.server.mu.Lock() // which every new connection takes
	config := f.useTLS()
	f.server.mu.Unlock()
	for _, end := range []func(*nbdtest.Conn){
		func(c *nbdtest.Conn) { f.option(c, nbdproto.OptAbort, nil, nbdproto.RepAck) },
		func(c *nbdtest.Conn) { f.must(c.SendOption(nbdproto.OptExportName, []byte("other"))) },
		func(c *nbdtest.Conn) {
			_, err := c.Go("disk")
			f.must(err)
			f.send(c, req{Command: nbdproto.CmdDisconnect}.Encode())
		},
	} {
		c := f.greet()
		for _, option := range []uint32{nbdproto.OptList, nbdproto.OptInfo, nbdproto.OptGo, nbdproto.OptStructuredReply, nbdproto.OptSetMetaContext, 999} {
			f.option(c, option, nil, nbdproto.RepErrTLSRequired)
		}
		f.option(c, nbdproto.OptStartTLS, []byte{0}, nbdproto.RepErrInvalid)
		f.option(c, nbdproto.OptStartTLS, nil, nbdproto.RepAck)
		c = &nbdtest.Conn{Conn: tls.Client(strict{c.Conn}, config)}
		f.option(c, nbdproto.OptStartTLS, nil, nbdproto.RepErrInvalid)
		end(c)
		f.closed(c)
	}
}
