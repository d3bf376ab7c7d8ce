package client

import (
	"context"
	"net/http"
	"time"
)

// UserSpec is what a new user is made from.
type UserSpec struct {
	Name string `json:"name"`
	UserSettings
}

// UserSettings are what can be changed about a user. A nil field is left as it is.
type UserSettings struct {
	// QuotaBytes bounds the sizes of the user's volumes, what their snapshots, history and clones
	// keep, and their objects, together. 0 is no bound.
	QuotaBytes *int64 `json:"quota_bytes,omitempty"`
}

// User is someone other than the administrator who has a key pair.
type User struct {
	Name string `json:"name"`
	// ID owns volumes and buckets, and is named in grants, ACLs and certificates. It is the
	// name, unless an earlier user may have had that.
	ID        string `json:"id"`
	AccessKey string `json:"access_key"`
	// SecretKey is given only by AddUser.
	SecretKey  string    `json:"secret_key,omitempty"`
	Created    time.Time `json:"created"`
	QuotaBytes int64     `json:"quota_bytes"`
	// UsedBytes is what counts towards the quota. Only Users gives it, and only if it can be found out.
	UsedBytes *int64 `json:"used_bytes,omitempty"`
}

// AddUser durably makes a user with a random key pair.
func (c *Client) AddUser(ctx context.Context, spec UserSpec) (user User, err error) {
	err = c.call(ctx, http.MethodPost, "/users", spec, &user)
	return user, err
}

// Users describes the store's users, in order of name.
func (c *Client) Users(ctx context.Context) (users []User, err error) {
	err = c.call(ctx, http.MethodGet, "/users", nil, &users)
	return users, err
}

// ConfigureUser durably changes a user's settings.
func (c *Client) ConfigureUser(ctx context.Context, name string, settings UserSettings) (user User, err error) {
	err = c.call(ctx, http.MethodPatch, "/users"+segment(name), settings, &user)
	return user, err
}

// DeleteUser durably removes a user, whose volumes and buckets are left for the administrator.
func (c *Client) DeleteUser(ctx context.Context, name string) error {
	return c.call(ctx, http.MethodDelete, "/users"+segment(name), nil, nil)
}
