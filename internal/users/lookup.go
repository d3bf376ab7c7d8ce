package users

import (
	"context"
	"fmt"
	"time"

	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/credentials"
)

const (
	// maxAge bounds how long a user that another server has deleted is still accepted.
	maxAge = 2 * time.Second
	// readInterval is the least time between reads of the list, however many unknown
	// keys arrive. Those wait for the next read, so a new key is never refused.
	readInterval = 100 * time.Millisecond
)

// Identity is someone who can sign requests: a user, or the administrator.
type Identity struct {
	ID            string // never empty; also the canonical ID in S3's ACLs
	AccessKey     string
	SecretKey     string
	Administrator bool // may do anything to any volume or bucket, and lists them all
}

// cachedList is the result of reading the list once. It does not change.
type cachedList struct {
	list
	byKey map[string]*User
	err   error
	begun time.Time // zero if the list is yet to be read
}

// recent returns the list from a read that began at most age before the call.
func (r *Registry) recent(ctx context.Context, age time.Duration) (*cachedList, error) {
	since := time.Now().Add(-age)
	current := func(s *cachedList) bool {
		// On a store of its own, a server knows of every change.
		return !s.begun.IsZero() && s.err == nil && (!r.node.Shared() || s.begun.After(since))
	}
	if s := r.latest.Load(); current(s) {
		return s, nil
	}
	arrived := time.Now()
	if err := lock(ctx, r.reading); err != nil {
		return nil, err
	}
	defer func() { <-r.reading }()
	s := r.latest.Load()
	if current(s) || s.begun.After(arrived) {
		return s, s.err
	}
	if err := clock.Sleep(ctx, readInterval-time.Since(s.begun)); err != nil {
		return nil, err
	}
	s = &cachedList{begun: time.Now(), byKey: map[string]*User{}}
	s.list, s.err = r.read()
	for i := range s.Users {
		s.byKey[s.Users[i].AccessKey] = &s.Users[i]
	}
	r.latest.Store(s)
	return s, s.err
}

// forget drops the cached list, so that the next lookup reads it again.
func (r *Registry) forget() {
	r.reading <- struct{}{}
	r.latest.Store(&cachedList{})
	<-r.reading
}

// lookup looks in the cached list, and reads the list again if that has no such user.
func (r *Registry) lookup(ctx context.Context, find func(*cachedList) *User) (Identity, bool, error) {
	for _, age := range []time.Duration{maxAge, 0} {
		s, err := r.recent(ctx, age)
		if err != nil {
			return Identity{}, false, err
		}
		if u := find(s); u != nil {
			return Identity{ID: u.ID, AccessKey: u.AccessKey, SecretKey: u.SecretKey}, true, nil
		}
	}
	return Identity{}, false, nil
}

func administrator(s cluster.Server) Identity {
	return Identity{ID: Administrator, AccessKey: s.AccessKey, SecretKey: s.SecretKey, Administrator: true}
}

// ByAccessKey finds a user, or the administrator by the key of any living server.
func (r *Registry) ByAccessKey(ctx context.Context, accessKey string) (Identity, bool, error) {
	hasKey := func(s cluster.Server) bool { return s.AccessKey == accessKey && s.SecretKey != "" }
	if accessKey == "" {
		return Identity{}, false, nil
	}
	if self := r.node.Self(); hasKey(self) {
		return administrator(self), true, nil
	}
	if r.latest.Load().byKey[accessKey] == nil { // a forwarded request must not wait for the list
		for _, m := range r.node.Members() {
			if m.Alive && hasKey(m.Server) {
				return administrator(m.Server), true, nil
			}
		}
	}
	user, found, err := r.lookup(ctx, func(s *cachedList) *User { return s.byKey[accessKey] })
	if !found {
		if server, ok := r.node.Member(hasKey); ok {
			return administrator(server), true, nil
		}
	}
	return user, found, err
}

// ByID finds a user by ID alone, which is what grants and certificates name, and leaves
// the keys empty.
func (r *Registry) ByID(ctx context.Context, id string) (Identity, bool, error) {
	if id == Administrator {
		return administrator(cluster.Server{}), true, nil
	}
	user, found, err := r.lookup(ctx, func(s *cachedList) *User {
		if i, found := s.find(id); found && s.Users[i].ID == id {
			return &s.Users[i]
		}
		return nil
	})
	return Identity{ID: user.ID}, found, err
}

// Find returns a user by name or by ID, without the secret key, or ErrNotFound.
func (r *Registry) Find(ctx context.Context, nameOrID string) (user User, err error) {
	_, found, err := r.lookup(ctx, func(s *cachedList) *User {
		if i, found := s.find(nameOrID); found {
			user = s.Users[i]
			return &user
		}
		return nil
	})
	if err == nil && !found {
		err = fmt.Errorf("user %.80q: %w", nameOrID, ErrNotFound)
	}
	user.SecretKey = ""
	return user, err
}

// Authenticate finds the user with a key pair, comparing secrets in constant time.
func (r *Registry) Authenticate(ctx context.Context, accessKey, secretKey string) (Identity, bool, error) {
	user, found, err := r.ByAccessKey(ctx, accessKey)
	if pair := (credentials.Pair{AccessKey: user.AccessKey, SecretKey: user.SecretKey}); !pair.Matches(accessKey, secretKey) || !found {
		return Identity{}, false, err
	}
	return user, true, nil
}
