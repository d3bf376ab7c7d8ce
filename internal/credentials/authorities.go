package credentials

import (
	"crypto/x509"
	"fmt"
	"os"
)

// Authorities reads certificate authorities from a PEM file. With no path it returns nil,
// which means the system's.
func Authorities(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the certificate authorities: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s has no certificate: name a PEM file", path)
	}
	return pool, nil
}
