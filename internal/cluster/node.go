// Package cluster lets servers that share nothing but a store agree on who owns
// each directory.
//
// Heartbeats only decide when to take a directory over. Safety comes from the
// store's fence, and no two clocks are ever compared.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/store"
)

// The lease is how long a server may be silent before others take what it owns.
const (
	DefaultLease = 12 * time.Second
	MinLease     = time.Second
	MaxLease     = 10 * time.Minute

	beatsPerLease  = 8
	maxOwnerChecks = 4 * beatsPerLease
	usageWait      = 3 * time.Second
)

// Server is what a server tells the others of itself.
type Server struct {
	// ID passes store.CheckName. A server that starts with the ID of one that has
	// died gets its directories at once.
	ID string `json:"id"`
	// These are where others reach it: HOST:PORT, or unix:PATH for NBD.
	HTTP string   `json:"http,omitempty"`
	S3   string   `json:"s3,omitempty"`
	NBD  []string `json:"nbd,omitempty"`
	// The administrator's key pair, which every server of the store then accepts,
	// so that a request can be passed on as it is.
	AccessKey string `json:"access_key,omitempty"`
	SecretKey string `json:"secret_key,omitempty"`
}

// ErrElsewhere is what an ElsewhereError wraps.
var ErrElsewhere = errors.New("another server owns it")

// ElsewhereError means that another server, which is alive, owns a directory.
type ElsewhereError struct{ Owner Server }

func (e *ElsewhereError) Error() string {
	if len(e.Owner.NBD) == 0 {
		return "it is open in " + e.Owner.ID + ": use it there, or wait until that stops"
	}
	return fmt.Sprintf("it is served at %s (HTTP %s): connect there, or move it to this server", e.Owner.NBD[0], e.Owner.HTTP)
}

func (*ElsewhereError) Unwrap() error { return ErrElsewhere }

// Node is one server's membership of a store. It is safe for concurrent use.
type Node struct {
	store  store.Store
	self   Server
	lease  time.Duration // 0 if the store has no other servers
	logger *slog.Logger

	alive      context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	heartbeat  heartbeat
	usage      singleflight.Group

	// extraPolls bounds the polls that listings, and requests from strangers, can cause.
	extraPolls *rate.Limiter

	pollMu sync.Mutex // is held through a poll. It comes before mu.

	mu    sync.Mutex // guards peers
	peers map[string]*peer
}

// Alone returns the node of a store that keeps other servers out by itself.
func Alone(s store.Store, self Server) *Node {
	n := &Node{store: s, self: self, peers: map[string]*peer{}, extraPolls: rate.NewLimiter(4, 4)}
	n.alive, n.stop = context.WithCancel(context.Background())
	return n
}

// Join announces a server to the others on a store, and starts to watch them. The
// node owns the store, even after an error.
func Join(s store.Store, self Server, lease time.Duration, logger *slog.Logger) (*Node, error) {
	n := Alone(s, self)
	n.lease, n.logger = lease, logger
	err := n.beat()
	if err == nil {
		err = n.poll()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("join the store's servers: %w", err), s.Close())
	}
	n.background.Go(func() { n.repeat("write a heartbeat", n.beat) })
	n.background.Go(func() { n.repeat("watch the other servers", n.poll) })
	return n, nil
}

func (n *Node) interval() time.Duration { return n.lease / beatsPerLease }

func (n *Node) repeat(what string, f func() error) {
	for failing := false; clock.Sleep(n.alive, n.interval()) == nil; {
		err := f()
		if err != nil && !failing && n.alive.Err() == nil {
			n.logger.Warn("cannot "+what, "error", err)
		}
		failing = err != nil
	}
}

// Store returns the store.
func (n *Node) Store() store.Store { return n.store }

// Usage is the store's, or an error if that takes longer than a report should wait.
func (n *Node) Usage() (store.Usage, error) {
	select {
	case result := <-n.usage.DoChan("", func() (any, error) { return n.store.Usage() }):
		return result.Val.(store.Usage), result.Err
	case <-time.After(usageWait):
		return store.Usage{}, errors.New("the store is not answering")
	}
}

// Self returns what this server has announced.
func (n *Node) Self() Server { return n.self }

// Shared reports whether the store can have other servers.
func (n *Node) Shared() bool { return n.lease > 0 }

// Holder is the owner of a directory, as far as this server knows.
type Holder struct {
	Server
	// Mine is also set if nobody has ever owned the directory. If neither Mine nor
	// Alive is, whoever asks for the directory gets it.
	Mine, Alive bool

	owner store.Owner
}

// Epoch rises each time that the directory is taken.
func (h Holder) Epoch() uint64 { return h.owner.Epoch }

// Holder returns the owner of a directory, without waiting for its lease.
func (n *Node) Holder(path string) (Holder, error) { return n.holder(path, false) }

// holder looks again at an owner that seems dead, since it may have started after the
// last poll. Unless the caller has to be sure, it does so only a few times a second.
func (n *Node) holder(path string, sure bool) (Holder, error) {
	h := Holder{Server: n.self, Mine: true}
	var err error
	if h.owner, err = n.store.Owner(path); err != nil || !n.Shared() || h.owner == (store.Owner{}) || h.owner.Server == n.self.ID {
		return h, err
	}
	p, known := n.peer(h.owner.Server)
	if (!known || p.silence >= n.lease) && (sure || n.extraPolls.Allow()) {
		if err := n.poll(); err != nil {
			return Holder{}, err
		}
		p, known = n.peer(h.owner.Server)
	}
	p.ID = h.owner.Server
	return Holder{Server: p.Server, Alive: known && p.silence < n.lease, owner: h.owner}, nil
}

// Acquire takes a directory, creating it if need be, unless another server has it
// and is alive: the error is then an *ElsewhereError. If that server has begun to
// miss heartbeats, Acquire waits, for about a lease at most, to see whether it is dead.
func (n *Node) Acquire(path string) (store.Dir, error) {
	for range maxOwnerChecks {
		h, err := n.holder(path, true)
		if err != nil {
			return nil, err
		}
		if h.Alive {
			if err := n.awaitHeartbeat(h); err != nil {
				return nil, err
			}
			continue
		}
		dir, err := n.store.Own(path, h.owner, n.self.ID)
		if err == nil && !h.Mine {
			n.logger.Info("took over from a server that has stopped", "directory", path, "server", h.ID)
		}
		if !errors.Is(err, store.ErrFenced) || n.alive.Err() != nil || !n.Shared() {
			return dir, err
		}
	}
	return nil, errOwnerUncertain(path)
}

// AwaitFree waits and fails as Acquire does, but does not take the directory.
func (n *Node) AwaitFree(path string) error {
	for range maxOwnerChecks {
		h, err := n.holder(path, true)
		if err == nil && h.Alive {
			err = n.awaitHeartbeat(h)
		}
		if err != nil || !h.Alive {
			return err
		}
	}
	return errOwnerUncertain(path)
}

func errOwnerUncertain(path string) error {
	return fmt.Errorf("the owner of %s keeps changing or is not known to be dead: try again", path)
}

// awaitHeartbeat returns an *ElsewhereError if the holder's heartbeats are arriving. Otherwise
// it returns nil, after a short wait unless the lease has run out, and the caller looks again.
func (n *Node) awaitHeartbeat(h Holder) error {
	if err := n.poll(); err != nil { // it may have left since the last one
		return err
	}
	p, known := n.peer(h.ID)
	switch {
	case !known || p.silence >= n.lease:
	case p.beating && p.silence <= 2*n.interval():
		return &ElsewhereError{p.Server}
	case clock.Sleep(n.alive, n.interval()/2) != nil:
		return store.ErrFenced
	}
	return nil
}

// Renew takes a directory afresh, provided that nobody else has had it since held did.
func (n *Node) Renew(path string, held store.Dir) (store.Dir, error) {
	owner, err := n.store.Owner(path)
	if err == nil {
		err = held.Check()
	}
	if err != nil {
		return nil, err
	}
	return n.store.Own(path, owner, n.self.ID)
}

// Give makes a living server the owner of a directory that this one has finished with.
func (n *Node) Give(path, serverID string) error {
	h, err := n.Holder(path)
	if err == nil && !h.Mine {
		err = store.ErrFenced
	}
	if err == nil {
		_, err = n.store.Own(path, h.owner, serverID)
	}
	return err
}

// Close tells the others that this server's directories are free, and closes the store.
func (n *Node) Close() error {
	n.stop()
	n.background.Wait()
	if n.heartbeat.dir != nil {
		if err := erase(n.heartbeat.dir); err != nil {
			n.logger.Warn("cannot sign off, so other servers will wait for the lease", "error", err)
		}
	}
	return n.store.Close()
}
