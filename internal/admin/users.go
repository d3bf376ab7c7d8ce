package admin

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/volume"
)

func describeUser(u users.User) client.User {
	return client.User{Name: u.Name, ID: u.ID, AccessKey: u.AccessKey, Created: u.Created, QuotaBytes: u.QuotaBytes}
}

func withUserAdvice(err error) error {
	if errors.Is(err, users.ErrNotFound) {
		return fmt.Errorf("%w: check the name with 'varve user list'", err)
	}
	return err
}

func (a *api) listUsers(w http.ResponseWriter, r *http.Request) error {
	list, err := a.Users.List(r.Context())
	if err != nil {
		return err
	}
	usage, err := a.Quota.Usage(r.Context(), list)
	if err != nil { // which must not keep the users from being listed
		a.Logger.Warn("cannot count what the users have", "error", err)
	}
	described := []client.User{}
	for _, u := range list {
		user := describeUser(u)
		if used, known := usage[u.ID]; known {
			user.UsedBytes = &used
		}
		described = append(described, user)
	}
	reply(w, http.StatusOK, described)
	return nil
}

func (a *api) addUser(w http.ResponseWriter, r *http.Request) error {
	spec, err := decode[client.UserSpec](r)
	if err := errors.Join(err, checkQuota(spec.UserSettings)); err != nil {
		return err
	}
	added, err := a.Users.Add(r.Context(), spec.Name)
	if errors.Is(err, users.ErrExists) {
		return fmt.Errorf("%w: choose another", err)
	} else if err != nil {
		return err
	}
	if spec.QuotaBytes != nil { // nobody has the keys yet
		if _, err := a.Users.SetQuota(r.Context(), added.Name, *spec.QuotaBytes); err != nil {
			return errors.Join(err, a.Users.Delete(r.Context(), added.Name))
		}
		added.QuotaBytes = *spec.QuotaBytes
	}
	a.record(r, "added a user", "user", added.ID)
	user := describeUser(added)
	user.SecretKey = added.SecretKey
	w.Header().Set("Cache-Control", "no-store")
	reply(w, http.StatusCreated, user)
	return nil
}

func checkQuota(s client.UserSettings) error {
	if s.QuotaBytes != nil && *s.QuotaBytes < 0 {
		return fmt.Errorf("%w quota: use a size, or 0 for none", volume.ErrInvalid)
	}
	return nil
}

func (a *api) configureUser(w http.ResponseWriter, r *http.Request) error {
	s, err := decode[client.UserSettings](r)
	if err := errors.Join(err, checkQuota(s)); err != nil {
		return err
	}
	user, err := a.Users.Find(r.Context(), r.PathValue("name"))
	if err == nil && s.QuotaBytes != nil {
		user, err = a.Users.SetQuota(r.Context(), user.Name, *s.QuotaBytes)
	}
	if err != nil {
		return withUserAdvice(err)
	}
	a.record(r, "changed a user's settings", "user", user.ID, "quota_bytes", user.QuotaBytes)
	reply(w, http.StatusOK, describeUser(user))
	return nil
}

func (a *api) deleteUser(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	if err := a.Users.Delete(r.Context(), name); err != nil {
		return withUserAdvice(err)
	}
	a.record(r, "deleted a user", "user", name)
	w.WriteHeader(http.StatusNoContent)
	return nil
}
