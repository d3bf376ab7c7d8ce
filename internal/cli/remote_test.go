package cli

import (
	"context"
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
)

func TestEachWayOfMissingTheServerHasItsAdvice(t *testing.T) {
	hangUp := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	plain, secure := httptest.NewServer(hangUp), httptest.NewUnstartedServer(hangUp)
	defer plain.Close()
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer secure.Close()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv(credentials.AccessKeyVariable, "access")
	t.Setenv(credentials.SecretKeyVariable, "secret")
	for _, test := range []struct{ url, ca, advice string }{
		{refusingURL(t), "", "start one with"},
		{plain.URL, "", "check whether the command took effect"},
		{strings.Replace(plain.URL, "http", "https", 1), "", "with http://"},
		{strings.Replace(secure.URL, "https", "http", 1), "", "with https://"},
		{secure.URL, "", "set " + caVariable},
		{strings.Replace(secure.URL, "127.0.0.1", "localhost", 1), ca, "a host that its certificate names"},
	} {
		t.Setenv(urlVariable, test.url)
		t.Setenv(caVariable, test.ca)
		_, err := remote(func(ctx context.Context, c *client.Client, _ []string) (client.Status, error) { return c.Status(ctx) })(t.Context(), nil)
		if err == nil || !strings.Contains(err.Error(), test.advice) {
			t.Errorf("%s: got %v, want %q in it", test.url, err, test.advice)
		}
	}
}
