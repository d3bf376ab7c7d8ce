package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

var causes = []struct {
	err    error
	status int
	code   string
}{
	{volume.ErrInvalid, http.StatusBadRequest, client.CodeInvalid},
	{volume.ErrNotFound, http.StatusNotFound, client.CodeNotFound},
	{volume.ErrExists, http.StatusConflict, client.CodeExists},
	{volume.ErrAttached, http.StatusConflict, client.CodeAttached},
	{volume.ErrNoSpace, http.StatusInsufficientStorage, client.CodeNoSpace},
	{volume.ErrClosed, http.StatusServiceUnavailable, client.CodeUnavailable},
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has gone
}

func refuse(w http.ResponseWriter, status int, code, message string) {
	reply(w, status, client.Error{Code: code, Message: message})
}

// fail answers with an error from the catalog.
func (a *api) fail(w http.ResponseWriter, err error) {
	for _, cause := range causes {
		if errors.Is(err, cause.err) {
			refuse(w, cause.status, cause.code, err.Error())
			return
		}
	}
	a.Logger.Error("an admin request failed", "error", err)
	refuse(w, http.StatusInternalServerError, client.CodeInternal, err.Error())
}

// decode reads a request's body, or else refuses it and returns false. Unknown
// fields are refused, so that an old server never ignores a new option.
func decode(w http.ResponseWriter, r *http.Request, body any) bool {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(body)
	if err == nil {
		if _, err = decoder.Token(); errors.Is(err, io.EOF) {
			return true
		} else if err == nil {
			err = errors.New("more than one value")
		}
	}
	status := http.StatusBadRequest
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		status = http.StatusRequestEntityTooLarge
	}
	refuse(w, status, client.CodeInvalid,
		fmt.Sprintf("invalid request body (%v): send one JSON object of at most %d bytes", err, maxBodyBytes))
	return false
}
