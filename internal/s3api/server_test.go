package s3api

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/quota"
	"github.com/varve-storage/varve/internal/store/mem"
)

func TestAnEmptyPutGetsItsContinue(t *testing.T) {
	f := start(t)
	text := f.sendAllBut(f.request("ann", "PUT /box/k", "", "Expect: 100-continue", "Connection: close"), 0).text()
	equal(t, strings.HasPrefix(text, "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n"), true)
}

func TestQuotaRefusalsStoreNothingAndAreCounted(t *testing.T) {
	var room, held atomic.Int64
	var counters Counters
	f := startWith(t, setup{Config: Config{Counters: &counters, Admit: func(_ context.Context, owner string, bytes int64) (func(), error) {
		if owner != "ann" || bytes > room.Load() {
			return nil, quota.ErrExceeded
		}
		held.Add(bytes)
		return func() { held.Add(-bytes) }, nil
	}}})
	room.Store(4)
	equal(t, f.send(f.request("root", "PUT /box/k", "data")).code, "OK")
	room.Store(3)
	for _, line := range []string{"PUT /box/new", "PUT /box/new?partNumber=1&uploadId=" + *f.begin("new", "", "").id} {
		equal(t, f.do(line, "data").code, "QuotaExceeded")
		equal(t, f.do(line, "", headerCopySource+": box/k").code, "QuotaExceeded")
	}
	f.server.Close() // waits for the handlers
	equal(t, []int64{f.liveBytes(), held.Load()}, []int64{4, 0})
	equal(t, counters.Stats().Methods[2], MethodStats{"PUT", 6, 4, 0})
}

func TestServersReachEachOtherOverTLS(t *testing.T) {
	sample := httptest.NewTLSServer(nil) // all have the same certificate
	defer sample.Close()
	roots, store := x509.NewCertPool(), mem.New(1)
	roots.AddCert(sample.Certificate())
	member := func(id string, roots *x509.CertPool) *fixture {
		return serve(t, setup{tls: true, Config: Config{PeerTLS: &tls.Config{RootCAs: roots}}}, func(address string) *cluster.Node {
			return must(cluster.Join(store.Shared(), cluster.Server{ID: id, S3: address}, cluster.DefaultLease, slog.New(slog.DiscardHandler)))
		})
	}
	member("a", roots).createBucket("box")
	f := member("b", roots)
	f.createBucket("other")
	equal(t, f.do("PUT /box/k", "data").code, "OK")
	equal(t, f.do("PUT /other/k", "", headerCopySource+": box/k").code, "OK")
	equal(t, f.do("GET /other/k", "").body, "data")
	equal(t, member("c", x509.NewCertPool()).get("k"), "ServiceUnavailable")
}
