package volume

import (
	"maps"

	"github.com/varve-storage/varve/internal/disk"
)

// maxGrants bounds the users that one volume is shared with.
const maxGrants = 1000

// Access is what a user may do with a volume and its snapshots. Each includes those before it.
type Access int

// The kinds of access. Only the first three can be granted.
const (
	NoAccess Access = iota
	ReadAccess
	WriteAccess
	OwnerAccess
)

// Sharing says who may use a volume. The catalog knows users only by their names,
// and enforces this only in AttachAs.
type Sharing struct {
	// Owner is empty for a volume that belongs to no user.
	Owner  string            `json:"owner,omitempty"`
	Grants map[string]Access `json:"grants,omitempty"`
}

// Access returns what a user may do.
func (s Sharing) Access(user string) Access {
	if user != "" && user == s.Owner {
		return OwnerAccess
	}
	return s.Grants[user]
}

// sharingOf returns a copy of what a volume's description says of sharing.
func sharingOf(m disk.Meta) Sharing {
	s := Sharing{Owner: m.Owner}
	if m.Grants != nil {
		s.Grants = make(map[string]Access, len(m.Grants))
	}
	for user, access := range m.Grants {
		s.Grants[user] = Access(access)
	}
	return s
}

// applySharing changes the owner and the grants.
func (s Settings) applySharing(m *disk.Meta) error {
	if s.Owner != nil && *s.Owner != m.Owner {
		m.Owner, m.OverQuota = *s.Owner, false
	}
	grants := map[string]int{}
	maps.Copy(grants, m.Grants)
	for user, access := range s.Grants {
		if grants[user] = int(access); access == NoAccess {
			delete(grants, user)
		}
	}
	if m.Grants = grants; len(grants) > maxGrants {
		return because(ErrInvalid, "a volume can be shared with %d users: revoke some first", maxGrants)
	}
	return nil
}

// foreignTo reports whether the directory has data that is not that user's: a volume, or
// what a deleted one has left for its clones.
func foreignTo(m disk.Meta, user *string) bool {
	return len(m.Branches) > 0 && user != nil && *user != "" && *user != m.Owner
}

// Sharing tells who may use a volume, whichever server owns it.
func (c *Catalog) Sharing(name string) (Sharing, error) {
	if err := CheckName(name); err != nil {
		return Sharing{}, err
	}
	m, err := c.metaOf(name)
	return sharingOf(m), err
}

// evictRevoked ends the handles whose users have less access than they attached with.
func (o *openVolume) evictRevoked() {
	sharing := sharingOf(o.head().Meta())
	o.evictIf(because(ErrClosed, "access to it has been revoked"), func(v *Volume) bool {
		access := sharing.Access(v.user)
		return v.user != "" && (access == NoAccess || (access == ReadAccess && !v.ReadOnly()))
	})
}

// Disconnect ends the handles that AttachAs opened for the users that gone accepts.
func (c *Catalog) Disconnect(gone func(user string) bool) {
	for _, o := range c.volumes.Resources() {
		for _, v := range o.attached() {
			if v.user != "" && gone(v.user) {
				o.detach(v)
			}
		}
	}
}
