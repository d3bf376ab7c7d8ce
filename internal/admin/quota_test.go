package admin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/volume"
)

func TestAQuotaRefusesANewOwnerAndReceivedChanges(t *testing.T) {
	const size = 1 << 20
	config := newConfig(t)
	h, catalog := NewServer(config).Handler, config.Catalog.(*volume.Catalog)
	v, err := catalog.Attach("a", "the test")
	must(t, err)
	var streams [2]bytes.Buffer
	for i, since := range []string{"", "s0"} {
		_, err := v.WriteAt(bytes.Repeat([]byte{byte(i + 1)}, size), 0)
		must(t, err)
		made, err := catalog.CreateSnapshot(fmt.Sprint("a@s", i))
		must(t, err)
		must(t, catalog.Send(t.Context(), &streams[i], made.Name, since))
	}
	expect(t, h, request("POST /api/v1/users", `{"name":"ann","quota_bytes":1572864}`), http.StatusCreated, "")
	expect(t, h, request("PATCH /api/v1/volumes/a", `{"owner":"ann"}`), http.StatusForbidden, client.CodeQuotaExceeded)
	expect(t, h, request("POST /api/v1/volumes/b/receive", streams[0].String()), http.StatusOK, "")
	for range 2 { // the second time changes nothing, and so needs no room
		expect(t, h, request("PATCH /api/v1/volumes/b", `{"owner":"ann"}`), http.StatusOK, "")
	}
	expect(t, h, request("POST /api/v1/volumes/b/receive", streams[1].String()), http.StatusForbidden, client.CodeQuotaExceeded)
	expect(t, h, request("PATCH /api/v1/users/ann", `{"quota_bytes":2097152}`), http.StatusOK, "")
	expect(t, h, request("POST /api/v1/volumes/b/receive", streams[1].String()), http.StatusOK, "")

	var users []client.User
	must(t, json.NewDecoder(strings.NewReader(expect(t, h, request("GET /api/v1/users", ""), http.StatusOK, ""))).Decode(&users))
	if !slices.ContainsFunc(users, func(u client.User) bool { return u.UsedBytes != nil && *u.UsedBytes == 2*size }) {
		t.Fatalf("%+v", users)
	}
}

func TestChangesThatDoNotTellTheirSizeMustFitTheQuotaToo(t *testing.T) {
	const size = 1 << 20
	h := NewServer(newConfig(t)).Handler
	stream := func(header backup.Header) string {
		var b strings.Builder
		w, err := backup.NewWriter(&b, header)
		must(t, err)
		must(t, w.Data(0, bytes.Repeat([]byte{1}, size)))
		must(t, w.Close())
		return b.String()
	}
	first := &backup.Snapshot{Name: "s", ID: "S"}
	changes := stream(backup.Header{SizeBytes: size, Snapshot: &backup.Snapshot{Name: "t", ID: "T"}, Since: first})
	expect(t, h, request("POST /api/v1/users", `{"name":"ann","quota_bytes":1572864}`), http.StatusCreated, "")
	expect(t, h, request("POST /api/v1/volumes/b/receive", stream(backup.Header{SizeBytes: size, Snapshot: first})), http.StatusOK, "")
	expect(t, h, request("PATCH /api/v1/volumes/b", `{"owner":"ann"}`), http.StatusOK, "")
	expect(t, h, request("POST /api/v1/volumes/b/receive", changes), http.StatusForbidden, client.CodeQuotaExceeded)
	expect(t, h, request("PATCH /api/v1/users/ann", `{"quota_bytes":2097152}`), http.StatusOK, "")
	expect(t, h, request("POST /api/v1/volumes/b/receive", changes), http.StatusOK, "")
}
