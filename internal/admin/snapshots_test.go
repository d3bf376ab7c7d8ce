package admin

import (
	"net/http"
	"testing"
	"time"

	"github.com/varve-storage/varve/client"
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
	if when, err := moment(r, client.SnapshotSpec{At: &then}); err != nil || when.Skew.Round(time.Hour) != 24*time.Hour {
		t.Fatalf("%+v, %v", when, err)
	}
}
