package admin

import (
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

// streamAnswer sets the content type of a stream when its first byte is written. Until then the
// handler can still answer with an error.
type streamAnswer struct {
	http.ResponseWriter
	begun bool
}

func (s *streamAnswer) Write(p []byte) (int, error) {
	if !s.begun {
		s.begun = true
		s.Header().Set("Content-Type", "application/octet-stream")
	}
	return s.ResponseWriter.Write(p)
}

func (a *api) send(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	if err := volume.CheckName(name); err != nil {
		return err
	}
	if r.PathValue("snap") != "" {
		name = snapshotName(r)
	}
	answer := &streamAnswer{ResponseWriter: w}
	err := a.Catalog.SendAs(r.Context(), answer, name, since(r), *callerAsOwner(r))
	if err != nil && answer.begun {
		a.Logger.Warn("a backup stream broke off", "name", name, "caller", r.RemoteAddr, "error", err)
		panic(http.ErrAbortHandler) // cuts the connection, so that no client takes the stream for whole
	}
	if err == nil {
		a.record(r, "sent a backup stream", "name", name)
	}
	return err
}

// since returns the older snapshot of a diff or a send. It is never taken from the body.
func since(r *http.Request) string { return r.URL.Query().Get("since") }

func (a *api) receive(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	owner, oldBytes := *callerAsOwner(r), int64(0)
	var releases []func()
	defer func() {
		for _, release := range releases {
			release()
		}
	}()
	admit := func(bytes int64) error {
		release, err := a.Quota.AdmitVolume(r.Context(), owner, bytes)
		if err == nil {
			releases = append(releases, release)
		}
		return err
	}
	opts := volume.ReceiveOptions{Settings: volume.Settings{Owner: callerAsOwner(r)}, AdmitChanges: admit, Admit: func(sizeBytes int64) error {
		if info, err := a.Catalog.Info(name); err == nil {
			owner, oldBytes = info.Owner, info.SizeBytes
		}
		return admit(max(sizeBytes-oldBytes, 0))
	}}
	received, err := a.Catalog.Receive(r.Context(), name, r.Body, opts)
	if err != nil {
		return err
	}
	a.record(r, "received a backup stream", "volume", name, "snapshot", received.Snapshot)
	reply(w, http.StatusOK, client.Received{Snapshot: received.Snapshot, Current: received.Current})
	return nil
}
