package objstore

import "github.com/varve-storage/varve/internal/store"

// commitOverheadBytes is the most padding that a commit can add.
const commitOverheadBytes = 2 * store.Alignment

// effect says how far into a nearly full store a change may go.
type effect uint8

const (
	// adds stops short of the reserve.
	adds effect = iota
	// hides, as a delete marker does, may use a part of the reserve. It frees nothing,
	// so beyond that it is refused.
	hides
	// frees is never refused. Beyond the same part it first waits for compaction, which
	// takes back the padding of the commits before it.
	frees
)

// cost is what a change needs of the store, apart from its commit's padding.
type cost struct {
	effect effect
	bytes  int64
}

// recordBytes estimates what a record takes, which is in a summary and in a footer.
func recordBytes(key, owner string) int64 { return 2 * int64(len(key)+len(owner)+128) }

// adding is the cost of r, with that many bytes of details and packed content.
func adding(r *record, bytes int) cost {
	return cost{adds, recordBytes(r.key, r.owner.Value()) + int64(bytes)}
}

func removing(records int) cost { return cost{frees, int64(records) * tombstoneBytes} }

// claim finds room for a change, and waits if compaction is behind. The caller gives
// the result to Pool.Release once the change is written or has failed. It must hold
// no committer's lock.
func (b *bucket) claim(c cost) (claimed int64, err error) {
	n := c.bytes + commitOverheadBytes
	switch err := b.compactor.Claim(n, c.effect != adds); {
	case err != nil && c.effect == frees:
		return 0, nil
	case err != nil:
		return 0, b.explain(err)
	case c.effect == adds:
		b.compactor.Admit(n)
	}
	return n, nil
}
