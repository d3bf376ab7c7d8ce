package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// serversDir has a directory for each server. That holds one document, its Server,
// and an empty file whose name changes with each heartbeat.
const serversDir = "servers"

func serverPath(id string) string { return serversDir + "/" + id }

// heartbeat is the state of this server's heartbeats. Only the goroutine that writes them uses it.
type heartbeat struct {
	dir    store.Dir
	broken bool // the last beat failed, so the directory's content is unknown
	last   string
}

func (n *Node) beat() (err error) {
	h := &n.heartbeat
	defer func() { h.broken = err != nil }()
	if h.dir == nil || h.broken {
		return n.announce()
	}
	name := fmt.Sprintf("beat-%016x", rand.Uint64())
	w, err := h.dir.Create(name, store.Bulk)
	if err != nil {
		return err
	}
	if err = w.Close(); err == nil && h.last != "" {
		err = h.dir.Remove(h.last)
	}
	h.last = name
	return err
}

// announce writes the server's document anew, and then removes the directory's older files.
// In that order the directory is never empty, which would mean that the server has left.
func (n *Node) announce() error {
	dir, err := store.Seize(n.store, serverPath(n.self.ID), n.self.ID)
	if err != nil {
		return err
	}
	n.heartbeat.dir, n.heartbeat.last = dir, ""
	old, err := dir.List()
	if err != nil {
		return err
	}
	payload, err := json.Marshal(n.self)
	if err == nil {
		err = datafile.WriteDocument(dir, rand.Uint64N(1<<62), datafile.Manifest, payload)
	}
	if err != nil {
		return err
	}
	return removeAll(dir, old)
}

func removeAll(dir store.Dir, names []string) error {
	for _, name := range names {
		if err := dir.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func erase(dir store.Dir) error {
	names, err := dir.List()
	if err == nil {
		err = removeAll(dir, names)
	}
	if err == nil {
		err = dir.Destroy()
	}
	return err
}
