package cluster

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// forgetAfter is the silence after which a server is taken off the list.
const forgetAfter = 24 * time.Hour

// peer is what has been seen of another server.
type peer struct {
	Server
	document string    // the file that Server was read from
	names    []string  // its directory at the last poll
	seen     time.Time // when that was
	beating  bool      // the directory has been seen to change
	// silence counts only time in which this server was watching, so that neither
	// its own pauses nor the store's make others look dead.
	silence time.Duration
}

func (n *Node) peer(id string) (peer, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[id]; p != nil {
		return *p, true
	}
	return peer{}, false
}

func (n *Node) poll() error {
	n.pollMu.Lock()
	defer n.pollMu.Unlock()
	ids, err := n.store.Dirs(serversDir)
	if err != nil {
		return err
	}
	peers := map[string]*peer{}
	for _, id := range ids {
		if id == n.self.ID {
			continue
		}
		p, err := n.observe(id)
		switch {
		case err != nil:
			return err
		case p.silence > forgetAfter:
			if dir, err := store.Seize(n.store, serverPath(id), n.self.ID); err == nil {
				_ = erase(dir) // what stays is seen again
			}
		case len(p.names) > 0:
			peers[id] = &p
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers = peers
	return nil
}

func (n *Node) observe(id string) (peer, error) {
	view := n.store.View(serverPath(id))
	names, err := view.List()
	if err != nil {
		return peer{}, err
	}
	p, known := n.peer(id)
	if slices.Equal(names, p.names) {
		p.silence += min(time.Since(p.seen), 2*n.interval())
	} else {
		p.silence, p.beating = 0, known
	}
	p.names, p.seen = names, time.Now()
	for _, name := range names {
		file, ok := datafile.ParseName(name)
		if !ok || slices.Contains(names, p.document) {
			continue
		}
		// One that is being written or replaced is read at the next poll.
		var server Server
		if payload, err := datafile.ReadDocument(view, file.Number, file.Role); err == nil && json.Unmarshal(payload, &server) == nil {
			p.Server, p.document = server, name
		}
	}
	p.ID = id
	return p, nil
}

// Member is a server of the store.
type Member struct {
	Server
	Self, Alive bool
}

// Members returns the servers as of the last poll, this one included, in order of ID.
func (n *Node) Members() []Member {
	members := []Member{{Server: n.self, Self: true, Alive: true}}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.peers {
		members = append(members, Member{Server: p.Server, Alive: p.silence < n.lease})
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.ID, b.ID) })
	return members
}

// Member returns the first living server that match accepts. If none is known it
// looks for one that has just started.
func (n *Node) Member(match func(Server) bool) (Server, bool) {
	for polled := false; ; polled = true {
		for _, m := range n.Members() {
			if m.Alive && match(m.Server) {
				return m.Server, true
			}
		}
		if polled || !n.Shared() || !n.extraPolls.Allow() || n.poll() != nil {
			return Server{}, false
		}
	}
}
