package admin

import (
	"fmt"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/volume"
)

func describe(info volume.Info) client.Volume {
	v := client.Volume{
		Name: info.Name, SizeBytes: info.SizeBytes, LiveBytes: info.LiveBytes, StoredBytes: info.StoredBytes,
		Created: info.Created, Clients: append([]string{}, info.Clients...), Damaged: []client.Range{},
	}
	for _, r := range info.Damaged {
		v.Damaged = append(v.Damaged, client.Range(r))
	}
	if info.Err != nil {
		v.Error = info.Err.Error()
	}
	return v
}

func (a *api) listVolumes(*http.Request) (any, error) {
	volumes := []client.Volume{}
	for _, info := range a.Catalog.List() {
		volumes = append(volumes, describe(info))
	}
	return volumes, nil
}

func (a *api) getVolume(r *http.Request) (any, error) {
	info, err := a.Catalog.Info(r.PathValue("name"))
	return describe(info), err
}

func (a *api) createVolume(r *http.Request) (any, error) {
	var request client.CreateVolumeRequest
	if err := decode(r, &request); err != nil {
		return nil, err
	}
	if err := a.Catalog.Create(request.Name, request.SizeBytes); err != nil {
		return nil, err
	}
	info, err := a.Catalog.Info(request.Name)
	return describe(info), err
}

func (a *api) deleteVolume(r *http.Request) (any, error) {
	return nil, a.Catalog.Delete(r.PathValue("name"))
}

func (a *api) status(*http.Request) (_ any, err error) {
	stats, volumes := a.Catalog.Stats(), a.Catalog.List()
	s := client.Status{
		Version: a.Version, Started: a.started, Store: a.Store, NBD: a.NBDAddresses,
		Volumes: len(volumes), Connections: a.NBD.Stats().Connections, Problems: []string{},
		ReadCacheBytes: stats.ReadCacheBytes, ReadCacheLimitBytes: stats.ReadCacheLimitBytes,
		WriteCacheBytes: stats.WriteCacheBytes, WriteCacheLimitBytes: stats.WriteCacheLimitBytes,
	}
	for _, info := range volumes {
		if info.Err != nil {
			s.Problems = append(s.Problems, info.Err.Error())
		} else if len(info.Damaged) > 0 {
			s.Problems = append(s.Problems, fmt.Sprintf("volume %q has damaged ranges: 'varve volume info' lists them", info.Name))
		}
	}
	s.CapacityBytes, s.FreeBytes, err = a.Catalog.Space()
	return s, err
}
