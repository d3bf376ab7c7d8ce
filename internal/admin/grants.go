package admin

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/volume"
)

var accessNames = map[volume.Access]client.Access{volume.ReadAccess: client.ReadAccess, volume.WriteAccess: client.WriteAccess}

// userID returns what the catalog calls a user, which is "" for the administrator.
func (a *api) userID(r *http.Request, name string) (string, error) {
	if name == users.Administrator {
		return "", nil
	}
	user, err := a.Users.Find(r.Context(), name)
	return user.ID, withUserAdvice(err)
}

func (a *api) grant(w http.ResponseWriter, r *http.Request) error {
	grant, err := decode[client.Grant](r)
	if err != nil {
		return err
	}
	id, err := a.userID(r, r.PathValue("user"))
	if err != nil {
		return err
	} else if id == "" {
		return fmt.Errorf("%w grant: the administrator may do everything already", volume.ErrInvalid)
	}
	for access, name := range accessNames {
		if name == grant.Access {
			return a.share(w, r, map[string]volume.Access{id: access})
		}
	}
	return fmt.Errorf("%w access %.40q: use read or write", volume.ErrInvalid, grant.Access)
}

// revoke also takes the ID of a user who has been deleted.
func (a *api) revoke(w http.ResponseWriter, r *http.Request) error {
	name, user := r.PathValue("name"), r.PathValue("user")
	sharing, err := a.Catalog.Sharing(name)
	if err != nil {
		return err
	}
	id, err := a.userID(r, user)
	if err != nil && !errors.Is(err, users.ErrNotFound) {
		return err
	}
	if sharing.Grants[id] == volume.NoAccess {
		id = user
	}
	if sharing.Grants[id] == volume.NoAccess {
		return fmt.Errorf("%w among the grants of volume %q: 'varve volume info %[2]s' lists them", users.ErrNotFound, name)
	}
	return a.share(w, r, map[string]volume.Access{id: volume.NoAccess})
}

func (a *api) share(w http.ResponseWriter, r *http.Request, grants map[string]volume.Access) error {
	name := r.PathValue("name")
	if err := a.Catalog.Configure(name, volume.Settings{Grants: grants}); err != nil {
		return err
	}
	for id, access := range grants {
		a.record(r, "changed a grant", "volume", name, "grantee", id, "access", accessNames[access])
	}
	return a.replyVolume(w, http.StatusOK, name)
}
