package client_test

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/varve-storage/varve/client"
)

func TestAServerThatTakesNoAgeIsGivenATime(t *testing.T) {
	c := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var spec struct {
			Name string
			At   time.Time
		}
		decoder := json.NewDecoder(r.Body)
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&spec); err != nil {
			w.WriteHeader(http.StatusBadRequest)
			_ = json.NewEncoder(w).Encode(client.Error{Code: client.CodeInvalid, Message: "invalid request body (" + err.Error() + ")"})
			return
		}
		_ = json.NewEncoder(w).Encode(client.Snapshot{Name: spec.Name, Time: spec.At})
	}))
	earliest := time.Now().Add(-time.Hour).Truncate(time.Millisecond)
	made, err := c.CreateSnapshot(t.Context(), "a", client.SnapshotSpec{Name: "s", AgeMilliseconds: new(time.Hour.Milliseconds())})
	if must(t, err); made.Time.Before(earliest) || time.Since(made.Time) < time.Hour {
		t.Fatalf("an hour ago was given as %v", made.Time)
	}
}
