package objstore

import (
	"context"
	"fmt"
)

const maxDeletions = 1000

// Delete applies the deletions in order, with one sync. On a full store only delete
// markers can be refused, and then none of the deletions is applied.
func (b *Bucket) Delete(ctx context.Context, deletions []Deletion) ([]Deleted, error) {
	if len(deletions) > maxDeletions {
		return nil, fmt.Errorf("%d deletions at once are more than the limit of %d", len(deletions), maxDeletions)
	}
	c, versioned := removing(len(deletions)), b.info.Load().Versioning != Unversioned
	for _, d := range deletions {
		if d.Version == Latest && versioned {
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
