package fileset

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store"
)

// tombstone is the file that marks a directory as deleted. It is empty so that
// a full store has room for it.
const tombstone = "deleted"

// Delete removes a directory and all in it, whatever state it is in. A crash or
// an error leaves the set either whole or absent.
func Delete(dir store.Dir) error {
	names, err := dir.List()
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return dir.Destroy()
	}
	recordDeletion(dir, parseNames(names))
	if slices.Contains(names, tombstone) {
		err = dir.Settle(tombstone)
	} else {
		var w store.Writer
		if w, err = dir.Create(tombstone, store.Bulk); err == nil {
			err = errors.Join(w.Sync(), w.Close())
		}
	}
	if err != nil {
		return fmt.Errorf("mark as deleted: %w", err)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == tombstone })
	for _, name := range append(names, tombstone) {
		if err := remove(dir, name); err != nil {
			return err
		}
	}
	return dir.Destroy()
}

// recordDeletion tells later copies of the store that the directory's sets are deleted.
// It does what it can, since a full or damaged store must still be able to delete.
func recordDeletion(dir store.Dir, ids []datafile.ID) {
	copyable, ok := dir.(store.CopyableDir)
	if !ok {
		return
	}
	latest := map[uint64]int64{}
	for _, id := range ids {
		if id.Role == datafile.Manifest {
			if m, _, err := readManifest(dir, id, skipSettle); err == nil {
				latest[m.Set] = max(latest[m.Set], m.Written, time.Now().UnixNano())
			}
		}
	}
	for set, at := range latest {
		_ = copyable.RecordDeletion(store.Deletion{Set: set, LastNumber: ids[len(ids)-1].Number, Time: at})
	}
}

func deletions(dir store.View) []store.Deletion {
	if copyable, ok := dir.(store.Copyable); ok {
		return copyable.Deletions()
	}
	return nil
}

// deletionOf returns the last deletion of c's set, if that came after c was written. If c
// does not say when that was, its number tells.
func deletionOf(dir store.View, c candidate) (last store.Deletion, deleted bool) {
	for _, d := range deletions(dir) {
		after := d.Time >= c.Written && (c.Written != 0 || d.LastNumber >= c.number)
		if d.Set == c.Set && after && (!deleted || d.Time > last.Time || (d.Time == last.Time && d.Here)) {
			last, deleted = d, true
		}
	}
	return last, deleted
}

// leftBehind reports whether c's set is there only because a store that had deleted it was
// copied over an earlier copy.
func leftBehind(dir store.View, c candidate) (store.Deletion, bool) {
	d, deleted := deletionOf(dir, c)
	return d, deleted && !d.Here
}

// tombstoneApplies reports whether a directory's tombstone is meant for the set that is in it. An
// earlier copy may have left that of an earlier set.
func tombstoneApplies(dir store.View, ids []datafile.ID) (bool, error) {
	marked := modTime(dir, tombstone)
	if marked == 0 {
		return true, nil
	}
	whole, err := readManifests(dir, ids, skipSettle)
	switch {
	case errors.Is(err, ErrAbsent), errors.Is(err, fs.ErrNotExist):
		return true, nil
	case errors.Is(err, datafile.ErrDamaged): // only the files' times can tell
		return !slices.ContainsFunc(ids, func(id datafile.ID) bool { return modTime(dir, id.Name()) > marked }), nil
	case err != nil:
		return false, err
	}
	if _, deleted := deletionOf(dir, whole[0]); deleted {
		return true, nil
	}
	if len(deletions(dir)) > 0 && whole[0].Written != 0 { // the record has only other sets
		return false, nil
	}
	// With no record, a tombstone is the set's own unless it is older than the manifest. A
	// copy may have renewed the times of the files, and their clock lags a little.
	return marked >= min(whole[0].time(), modTime(dir, whole[0].name())), nil
}
