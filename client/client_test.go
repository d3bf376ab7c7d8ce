package client_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/quota"
	"github.com/varve-storage/varve/internal/s3api"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/nbd"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

func connect(t *testing.T, h http.Handler) *client.Client {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	c, err := client.New(server.URL+"/", "access", "secret")
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve returns a client of a whole server on a store in memory, and that server's buckets.
func serve(t *testing.T) (*client.Client, *objstore.Catalog) {
	node := cluster.Alone(mem.New(1), cluster.Server{ID: "self", AccessKey: "access", SecretKey: "secret"})
	logger := slog.New(slog.DiscardHandler)
	shared := catalog.NewShared(node, catalog.Config{Logger: logger})
	t.Cleanup(shared.Close)
	volumes, err := volume.OpenShared(shared, volume.Options{})
	must(t, err)
	buckets, err := objstore.OpenShared(shared, objstore.Options{})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(buckets.Close(), volumes.Close())) })
	registry := users.New(node, logger)
	s3 := httptest.NewServer(s3api.NewServer(buckets, s3api.Config{Users: registry, Logger: logger}).Handler)
	t.Cleanup(s3.Close)
	return connect(t, admin.NewServer(admin.Config{
		Quota:   &quota.Keeper{User: registry.Find, Volumes: volumes.List, ObjectBytes: buckets.LiveBytesOf},
		Catalog: volumes, Buckets: buckets, Users: registry, Cluster: node, Logger: logger,
		NBDStats: func() nbd.Stats { return nbd.Stats{} }, S3Address: s3.Listener.Addr().(*net.TCPAddr),
	}).Handler), buckets
}

func TestVolumeLifeCycle(t *testing.T) {
	ctx := t.Context()
	c, _ := serve(t)

	created, err := c.CreateVolume(ctx, client.VolumeSpec{Name: "a.b", SizeBytes: volume.MaxSize})
	if err != nil || created.Name != "a.b" || created.SizeBytes != volume.MaxSize {
		t.Fatalf("CreateVolume = %+v, %v", created, err)
	}
	if got, err := c.Volume(ctx, "a.b"); err != nil || !reflect.DeepEqual(got, created) {
		t.Errorf("Volume = %+v, %v; want %+v", got, err, created)
	}
	if got, err := c.Status(ctx); err != nil || !reflect.DeepEqual(got.Volumes, []client.Volume{created}) {
		t.Errorf("Status = %+v, %v", got, err)
	}
	for name, code := range map[string]string{
		"b": client.CodeNotFound, "..": client.CodeInvalid, "a.b?": client.CodeInvalid, "x/../a.b": client.CodeInvalid,
	} {
		err := c.DeleteVolume(ctx, name)
		if refusal, ok := errors.AsType[*client.Error](err); !ok || refusal.Code != code {
			t.Errorf("DeleteVolume(%q) = %v, want code %s", name, err, code)
		}
	}
	if err := c.DeleteVolume(ctx, "a.b"); err != nil {
		t.Error(err)
	}
	if got, err := c.Volumes(ctx); err != nil || len(got) != 0 {
		t.Errorf("Volumes = %+v, %v; want none", got, err)
	}
}

func TestAnotherKindOfServerIsNeverSuccess(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusFound, http.StatusBadGateway} {
		c := connect(t, http.RedirectHandler("/login", status))
		_, listErr := c.Volumes(t.Context())
		for _, err := range []error{listErr, c.DeleteVolume(t.Context(), "a")} {
			if err == nil || !strings.Contains(err.Error(), "not as a Varve server does") {
				t.Errorf("status %d: got %v", status, err)
			}
		}
	}
}

func TestContextEndsACall(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := connect(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		cancel()
		<-r.Context().Done()
	}))
	if _, err := c.Status(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want context.Canceled", err)
	}
}

func TestBadURLIsRefusedAndNotQuoted(t *testing.T) {
	for _, url := range []string{"", "host:1", "nbd://host", "http://", "http://a:hush@host", "http://a:hush@ho st", "http://host?hush"} {
		if _, err := client.New(url, "", ""); err == nil || strings.Contains(err.Error(), "hush") {
			t.Errorf("New(%q): got %v", url, err)
		}
	}
}
