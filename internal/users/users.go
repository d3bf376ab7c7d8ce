// Package users keeps the list of a store's users in the store itself, where every
// server reads it and any may change it. No error from this package quotes a key.
package users

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/internal/cluster"
)

const (
	// Administrator is the name of whoever has a server's own key pair.
	Administrator = "admin"
	// maxUsers bounds the list, which is written whole at each change.
	maxUsers = 10_000
	// maxRetired bounds the names of deleted users that are remembered.
	maxRetired = 10_000
)

// Errors that callers tell apart with errors.Is.
var (
	ErrBadName  = errors.New("a name has 1 to 64 lower-case letters, digits, '.', '_', '-' or '@', and starts with a letter or a digit")
	ErrExists   = errors.New("the name is taken")
	ErrNotFound = errors.New("no such user")
	ErrTooMany  = fmt.Errorf("the store has its limit of %d users: delete one first", maxUsers)
	// ErrAdministrator refuses to delete the one user who is not in the list.
	ErrAdministrator = errors.New("the administrator cannot be deleted: change the server's key pair instead")
)

var validName = regexp.MustCompile(`^[a-z0-9][a-z0-9._@-]{0,63}$`)

// User is someone other than the administrator who can sign requests.
type User struct {
	Name string `json:"name"`
	// ID owns volumes and buckets, and is named in grants and certificates. It is the name,
	// unless an earlier user may have had that: then it is NAME~NUMBER. No two users ever
	// have the same.
	ID        string    `json:"id"`
	AccessKey string    `json:"access_key"`
	SecretKey string    `json:"secret_key"`
	Created   time.Time `json:"created"`
	// QuotaBytes is 0 for no quota.
	QuotaBytes int64 `json:"quota_bytes,omitempty"`
}

// LogValue keeps the keys out of logs.
func (u User) LogValue() slog.Value { return slog.StringValue(u.ID) }

// Registry is a store's users, as one server sees them. It is safe for concurrent
// use, has no goroutine, and needs no closing.
type Registry struct {
	node   *cluster.Node
	logger *slog.Logger

	// These two are locks. They are channels so that a context can end the wait for them.
	changing chan struct{} // is held while this server changes the list
	reading  chan struct{} // is held while the list is read, and to replace latest
	latest   atomic.Pointer[cachedList]

	lastCheck atomic.Pointer[Report]
}

// New returns the users of a node's store. It reads nothing yet, so the administrator
// can work even if the list is damaged.
func New(node *cluster.Node, logger *slog.Logger) *Registry {
	r := &Registry{node: node, logger: logger, changing: make(chan struct{}, 1), reading: make(chan struct{}, 1)}
	r.latest.Store(&cachedList{})
	r.lastCheck.Store(&Report{})
	return r
}

// Add durably makes a user with random keys.
func (r *Registry) Add(ctx context.Context, name string) (User, error) {
	if !validName.MatchString(name) {
		return User{}, fmt.Errorf("user %.80q: %w", name, ErrBadName)
	}
	if name == Administrator {
		return User{}, fmt.Errorf("user %s: %w by the administrator", name, ErrExists)
	}
	user := User{Name: name, AccessKey: rand.Text()[:20], SecretKey: (rand.Text() + rand.Text())[:40], Created: time.Now().UTC()}
	err := r.change(ctx, func(l *list) error {
		i, found := l.find(name)
		switch {
		case found && l.Users[i].AccessKey == user.AccessKey: // an attempt that seemed to fail
			user = l.Users[i]
			return nil
		case found:
			return ErrExists
		case len(l.Users) >= maxUsers:
			return ErrTooMany
		}
		l.Added++
		if user.ID = name; len(l.Retired) >= maxRetired || slices.Contains(l.Retired, name) {
			user.ID = fmt.Sprintf("%s~%d", name, l.Added)
		}
		l.Users = slices.Insert(l.Users, i, user)
		return nil
	})
	if err != nil {
		return User{}, fmt.Errorf("add user %s: %w", name, err)
	}
	return user, nil
}

// SetQuota durably changes a user's quota, and returns the user without the secret key.
func (r *Registry) SetQuota(ctx context.Context, name string, bytes int64) (user User, err error) {
	err = r.change(ctx, func(l *list) error {
		i, found := l.find(name)
		if !found {
			return ErrNotFound
		}
		l.Users[i].QuotaBytes = bytes
		user = l.Users[i]
		return nil
	})
	if user.SecretKey = ""; err != nil {
		return User{}, fmt.Errorf("user %.80q: %w", name, err)
	}
	return user, nil
}

// Delete durably removes a user, whose volumes and buckets are left for the administrator.
func (r *Registry) Delete(ctx context.Context, nameOrID string) error {
	if nameOrID == Administrator {
		return ErrAdministrator
	}
	var id string // of the user that an earlier attempt found
	err := r.change(ctx, func(l *list) error {
		i, found := l.find(nameOrID)
		if !found && id == "" {
			return ErrNotFound
		} else if !found || (id != "" && id != l.Users[i].ID) {
			return nil
		}
		if id = l.Users[i].ID; id == l.Users[i].Name && len(l.Retired) < maxRetired {
			l.Retired = append(l.Retired, id)
		}
		l.Users = slices.Delete(l.Users, i, i+1)
		return nil
	})
	if err != nil {
		return fmt.Errorf("delete user %.80q: %w", nameOrID, err)
	}
	return nil
}

// List returns the users by name, without their secret keys.
func (r *Registry) List(ctx context.Context) ([]User, error) {
	s, err := r.recent(ctx, 0)
	if err != nil {
		return nil, err
	}
	users := slices.Clone(s.Users)
	for i := range users {
		users[i].SecretKey = ""
	}
	return users, nil
}

// list is what is stored.
type list struct {
	Format int    `json:"users_format"`
	Users  []User `json:"users"` // by name
	// Added counts the users that there have ever been.
	Added uint64 `json:"added"`
	// Retired has the names that were the IDs of deleted users. Once it is full, any may be.
	Retired []string `json:"retired,omitempty"`
}

// find returns where a user is, or where one of that name belongs.
func (l *list) find(nameOrID string) (int, bool) {
	name, _, numbered := strings.Cut(nameOrID, "~")
	i, found := slices.BinarySearchFunc(l.Users, name, func(u User, name string) int { return strings.Compare(u.Name, name) })
	return i, found && (!numbered || l.Users[i].ID == nameOrID)
}
