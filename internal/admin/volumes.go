package admin

import (
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

// describe makes empty lists rather than nil ones, which JSON would show as null.
func describe(info volume.Info) client.Volume {
	v := client.Volume{
		Name:        info.Name,
		SizeBytes:   info.SizeBytes,
		LiveBytes:   info.LiveBytes,
		StoredBytes: info.StoredBytes,
		Created:     info.Created,
		Clients:     append([]string{}, info.Clients...),
		Damaged:     []client.Range{},
	}
	for _, r := range info.Damaged {
		v.Damaged = append(v.Damaged, client.Range{OffsetBytes: r.Offset, LengthBytes: r.Length})
	}
	if info.Err != nil {
		v.Error = info.Err.Error()
	}
	return v
}

func (a *api) volumes() []client.Volume {
	volumes := []client.Volume{}
	for _, info := range a.Catalog.List() {
		volumes = append(volumes, describe(info))
	}
	return volumes
}

func (a *api) listVolumes(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, a.volumes())
}

func (a *api) showVolume(w http.ResponseWriter, r *http.Request) {
	a.replyVolume(w, http.StatusOK, r.PathValue("name"))
}

func (a *api) replyVolume(w http.ResponseWriter, status int, name string) {
	info, err := a.Catalog.Info(name)
	if err != nil {
		a.fail(w, err)
		return
	}
	reply(w, status, describe(info))
}

func (a *api) createVolume(w http.ResponseWriter, r *http.Request) {
	var spec client.VolumeSpec
	if !decode(w, r, &spec) {
		return
	}
	if err := a.Catalog.Create(spec.Name, spec.SizeBytes); err != nil {
		a.fail(w, err)
		return
	}
	a.Logger.Info("created a volume", "volume", spec.Name, "size_bytes", spec.SizeBytes, "caller", r.RemoteAddr)
	a.replyVolume(w, http.StatusCreated, spec.Name)
}

func (a *api) deleteVolume(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	if err := a.Catalog.Delete(name); err != nil {
		a.fail(w, err)
		return
	}
	a.Logger.Info("deleted a volume", "volume", name, "caller", r.RemoteAddr)
	w.WriteHeader(http.StatusNoContent)
}
