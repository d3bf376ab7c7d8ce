package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/nbd"
	"github.com/varve-storage/varve/volume"
)

// openCatalog returns a catalog with one volume, "a", which is attached.
func openCatalog(t *testing.T) *volume.Catalog {
	catalog, err := volume.Open(t.TempDir(), volume.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := catalog.Close(); err != nil {
			t.Error(err)
		}
	})
	if err := catalog.Create("a", 1<<20); err != nil {
		t.Fatal(err)
	}
	if _, err := catalog.Attach("a", "the test"); err != nil {
		t.Fatal(err)
	}
	return catalog
}

func handler(catalog Catalog) http.Handler {
	return NewServer(Config{
		Catalog:  catalog,
		NBDStats: func() nbd.Stats { return nbd.Stats{} },
		Keys:     credentials.Pair{AccessKey: "access", SecretKey: "secret"},
		Logger:   slog.New(slog.DiscardHandler),
	}).Handler
}

// request makes a request, such as "GET /healthz", with the right key pair.
func request(line, body string) *http.Request {
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, path, strings.NewReader(body))
	r.SetBasicAuth("access", "secret")
	return r
}

// expect checks the answer's status and its error code, if any, and returns its body.
func expect(t *testing.T, h http.Handler, r *http.Request, status int, code string) string {
	t.Helper()
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	var refusal client.Error
	if w.Code != status || code != "" && (json.Unmarshal(w.Body.Bytes(), &refusal) != nil || refusal.Code != code || refusal.Message == "") {
		t.Errorf("%s %s: got %d %s, want %d %q", r.Method, r.URL, w.Code, w.Body, status, code)
	}
	return w.Body.String()
}

func TestRoutes(t *testing.T) {
	h := handler(openCatalog(t))
	const create = "POST /api/v1/volumes"
	for _, step := range []struct {
		line, body string
		status     int
		code       string
	}{
		{create, `{"name":"a","size_bytes":1}`, 409, "exists"},
		{create, `{"name":"b/c","size_bytes":1}`, 400, "invalid"},
		{create, `{"name":"b"}`, 400, "invalid"},
		{create, `{"name":"b","size_bytes":"1G"}`, 400, "invalid"},
		{create, `{"name":"b","size_bytes":1,"replicas":3}`, 400, "invalid"},
		{create, `{"name":"b","size_bytes":1} {}`, 400, "invalid"},
		{create, ``, 400, "invalid"},
		{create, `{"name":"b","size_bytes":1}` + strings.Repeat(" ", maxBodyBytes), 413, "invalid"},
		{"GET /api/v1/volumes/b", "", 404, "not_found"},
		{create, `{"name":"b","size_bytes":1}`, 201, ""},
		{"GET /api/v1/volumes/b", "", 200, ""},
		{"DELETE /api/v1/volumes/b", "", 204, ""},
		{"DELETE /api/v1/volumes/b", "", 404, "not_found"},
		{"DELETE /api/v1/volumes/a", "", 409, "attached"},
		{"DELETE /api/v1/volumes", "", 405, "unsupported"},
		{"GET /api/v1/nothing", "", 404, "unsupported"},
		{"GET /", "", 404, "unsupported"},
	} {
		expect(t, h, request(step.line, step.body), step.status, step.code)
	}
}

func TestOnlyHealthAndMetricsAreOpen(t *testing.T) {
	h := handler(openCatalog(t))
	for _, line := range []string{"GET /healthz", "HEAD /healthz", "GET /metrics"} {
		r := request(line, "")
		r.Header.Del("Authorization")
		expect(t, h, r, 200, "")
	}
	for _, line := range []string{"GET /api/v1/status", "GET /api/v1/volumes", "POST /api/v1/volumes", "GET /api/v1/volumes/a", "DELETE /api/v1/volumes/a"} {
		r := request(line, "")
		r.Header.Del("Authorization")
		expect(t, h, r, 401, "unauthorized")
		for _, pair := range [][2]string{{"", ""}, {"access", "secre"}, {"other", "secret"}, {"secret", "access"}} {
			r.SetBasicAuth(pair[0], pair[1])
			expect(t, h, r, 401, "unauthorized")
		}
	}
}

func TestOtherSitesChangeNothing(t *testing.T) {
	r := request("POST /api/v1/volumes", `{"name":"b","size_bytes":1}`)
	r.Header.Set("Sec-Fetch-Site", "cross-site")
	expect(t, handler(openCatalog(t)), r, 403, "unauthorized")
}

type failingCatalog struct {
	Catalog
	err error
}

func (c failingCatalog) Create(string, int64) error   { return c.err }
func (c failingCatalog) Space() (int64, int64, error) { return 0, 0, c.err }

func TestStoreFailures(t *testing.T) {
	catalog := openCatalog(t)
	for _, test := range []struct {
		cause  error
		status int
		code   string
	}{
		{volume.ErrNoSpace, 507, "no_space"},
		{volume.ErrClosed, 503, "unavailable"},
		{errors.New("disk gone"), 500, "internal"},
	} {
		h := handler(failingCatalog{catalog, fmt.Errorf("wrapped: %w", test.cause)})
		expect(t, h, request("POST /api/v1/volumes", "{}"), test.status, test.code)
		if body := expect(t, h, request("GET /api/v1/status", ""), 200, ""); !strings.Contains(body, `"store_error":"wrapped`) {
			t.Errorf("status hides the error: %s", body)
		}
	}
}
