package objstore

import (
	"context"
	"fmt"
	"io/fs"
)

const maxDeletions = 1000

// Delete applies up to 1000 deletions in order, with one sync, and returns an outcome for
// each. Removing what does not exist succeeds.
//
// A deletion that names a version removes it for good, and the next newest becomes the
// latest. One that says Latest removes the object if the bucket is Unversioned. If versioning
// is enabled it adds a delete marker with a new ID, and if it is suspended it replaces any
// NullVersion by a marker with that ID. Markers are made even for an absent key. A full
// store may refuse a call that makes markers, and then none of its deletions is applied.
func (b *Bucket) Delete(ctx context.Context, deletions []Deletion) ([]Deleted, error) {
	if len(deletions) > maxDeletions {
		return nil, fmt.Errorf("%w: %d deletions at once are more than the limit of %d", fs.ErrInvalid, len(deletions), maxDeletions)
	}
	c, versioned := removing(len(deletions)), b.info.Load().Versioning != Unversioned
	for _, d := range deletions {
		if err := checkNames(d.Key, d.Owner); err != nil {
			return nil, err
		} else if d.Version == Latest && versioned {
			c = cost{hides, c.bytes + recordBytes(d.Key, d.Owner)}
		}
	}
	outcomes := make([]Deleted, len(deletions))
	err := b.change(ctx, c, func(tx *transaction) error {
		for i, d := range deletions {
			outcomes[i] = tx.delete(d)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return outcomes, nil
}

func (tx *transaction) delete(d Deletion) Deleted {
	if err := tx.index.allows(d.Condition, d.Key, d.Version); err != nil {
		return Deleted{Err: err, Version: d.Version}
	}
	if d.Version == Latest && tx.bucket.info.Load().Versioning != Unversioned {
		marker := newRecord(kindVersion, d.Key, d.Owner, flagMarker)
		tx.addVersion(marker, nil)
		return Deleted{DeleteMarker: true, Version: marker.version()}
	}
	r, _ := tx.index.find(d.Key, d.Version)
	tx.remove(r)
	return Deleted{DeleteMarker: r != nil && r.is(flagMarker), Version: d.Version}
}
