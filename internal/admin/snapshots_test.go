package admin

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

func TestAMomentIsATimeOrAnAge(t *testing.T) {
	h := NewServer(newConfig(t)).Handler
	expect(t, h, request("PATCH /api/v1/volumes/a", `{"history_seconds":3600}`), http.StatusOK, "")
	for _, when := range []string{
		`"age_milliseconds":-1`, `"age_milliseconds":9223372036854775807`, `"age_milliseconds":7200000`,
		`"age_milliseconds":0,"at":"2026-01-01T00:00:00Z"`, `"at":"0001-01-01T00:00:00Z"`, `"at":"9999-01-01T00:00:00Z"`,
	} {
		expect(t, h, request("POST /api/v1/volumes/a/snapshots", `{"name":"s",`+when+`}`), http.StatusBadRequest, client.CodeInvalid)
	}
	expect(t, h, request("POST /api/v1/volumes/a/snapshots", `{"name":"s","age_milliseconds":0}`), http.StatusCreated, "")

	// The caller's clock is a day behind.
	then := time.Now().Add(-24 * time.Hour).UTC()
	r := request("POST /api/v1/volumes/a/snapshots", "")
	r.Header.Set("Date", then.Format(http.TimeFormat))
	if when, err := pointInTime(r, client.SnapshotSpec{At: &then}); err != nil || when.ClockSkew.Round(time.Hour) != 24*time.Hour {
		t.Fatalf("%+v, %v", when, err)
	}
}

// slowCatalog takes a minute to tell who owns a volume, as a takeover may.
type slowCatalog struct {
	Catalog
	asked volume.PointInTime
}

func (c *slowCatalog) Sharing(name string) (volume.Sharing, error) {
	time.Sleep(time.Minute)
	return c.Catalog.Sharing(name)
}

func (c *slowCatalog) CreateSnapshotAsOf(_ string, when volume.PointInTime) (volume.Snapshot, error) {
	c.asked = when
	return volume.Snapshot{}, nil
}

func TestAnAgeCountsFromTheArrivalOfTheRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := newConfig(t)
		slow := &slowCatalog{Catalog: config.Catalog}
		config.Catalog = slow
		r, sent := request("POST /api/v1/volumes/a/snapshots", `{"name":"s","age_milliseconds":10000}`), time.Now()
		r.Header.Set("Date", sent.UTC().Format(http.TimeFormat))
		expect(t, NewServer(config).Handler, r, http.StatusCreated, "")
		if want := (volume.PointInTime{Age: time.Since(sent) + 10*time.Second}); slow.asked != want {
			t.Fatalf("the catalog was asked for %+v, want %+v", slow.asked, want)
		}
	})
}
