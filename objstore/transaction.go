package objstore

import (
	"errors"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// commitTries bounds the files in which one batch is tried.
const commitTries = 3

// transaction is a batch that is being built.
type transaction struct {
	bucket *bucket
	// index has the changes so far. It is nil in a committer that takes only pieces.
	index *index
	batch datafile.Batch
	bytes int64
	notes encoder   // backs the batch's notes
	about []*record // for each note, the record that it adds or removes
}

func (b *bucket) begin(withRecords bool) *transaction {
	tx := &transaction{bucket: b, batch: datafile.Batch{Time: b.catalog.clock.now()}}
	if withRecords {
		tx.index = b.index.Load().clone()
	}
	return tx
}

func (tx *transaction) append(run datafile.Run) {
	tx.batch.Runs = append(tx.batch.Runs, run)
	tx.bytes += run.StoredBytes()
}

func (tx *transaction) addPiece(address uint64, data []byte) {
	tx.append(pieceRun(address, len(data)))
	tx.batch.Payloads = append(tx.batch.Payloads, data)
}

// add gives a record its ID, and what it lacks of an order and a time. The caller
// holds a reference to its content. Tombstones of the records that it takes content from
// must follow it, unless the caller holds those too.
func (tx *transaction) add(r *record, details []byte) {
	if r.id = tx.bucket.newID(); r.order == 0 {
		r.order = r.id
	}
	if r.modified == 0 {
		r.modified = tx.batch.Time.UnixNano()
	}
	start := len(tx.notes)
	r.encode(&tx.notes)
	note := datafile.Run{Kind: datafile.Note, Address: r.id, Count: uint64(len(tx.notes) - start), Note: tx.notes[start:]}
	r.noteUnits = noteUnits(note)
	tx.append(note)
	if tx.about = append(tx.about, r); len(details) > 0 {
		tx.addPiece(pieceAddress(r.id, 0), details)
	}
	tx.index.add(r)
}

// remove ends a record, unless that is nil.
func (tx *transaction) remove(r *record) {
	if r != nil {
		tx.append(tombstoneRun(r.id))
		tx.about = append(tx.about, r)
		tx.index.remove(r)
	}
}

// addVersion makes r the latest version of its key.
func (tx *transaction) addVersion(r *record, details []byte) {
	if tx.bucket.info.Load().Versioning != VersioningEnabled {
		r.flags |= flagNull
		old, _ := tx.index.find(r.key, NullVersion)
		tx.remove(old)
	}
	tx.add(r, details)
}

// commit makes the transaction durable, and then visible.
func (tx *transaction) commit(to *fileset.Appender) (err error) {
	b := tx.bucket
	// A batch's number is above every ID in it, so the set remembers which are used.
	tx.batch.Seq = b.newID()
	for range commitTries {
		if err = tx.try(to); err == nil || errors.Is(err, store.ErrFenced) {
			return err
		}
		b.logger.Warn("a commit failed", "error", err)
	}
	_ = b.set.Save() // so that a crash does not bring the batch back; the next commit insists
	return err
}

func (tx *transaction) try(to *fileset.Appender) error {
	b := tx.bucket
	if len(tx.batch.Runs) == 0 {
		// Doing nothing is right only if no failed commit can come back, and if no
		// other server has changed the bucket.
		if err := b.set.Save(); err != nil {
			return err
		}
		return b.set.Check()
	}
	stored, err := to.Commit(tx.batch)
	if err != nil {
		return err
	}
	tx.publish(stored)
	b.wrote(tx.bytes)
	return nil
}

func (tx *transaction) publish(stored fileset.Stored) {
	b, l := tx.bucket, tx.bucket.live
	l.mu.Lock()
	defer l.mu.Unlock()
	at, about := l.locate(stored), tx.about
	var last *record
	for run, offset := range stored.Runs() {
		at.file.runBytes += run.StoredBytes()
		switch {
		case isTombstone(run):
			l.remove(about[0], at.file)
			about = about[1:]
		case run.Kind == datafile.Note:
			last, about = about[0], about[1:]
			last.placeNote(at)
			for _, s := range last.segments() {
				l.extraRefs[s.blob]++
			}
		case last != nil && isDetailsOf(run, last.id):
			last.placeDetails(at.extent(run, offset))
		default:
			l.addPiece(run.Address, at.extent(run, offset))
		}
	}
	if tx.index != nil {
		b.index.Store(tx.index)
		b.countLiveBytes()
	}
}

// countLiveBytes gives the index's figure to this server's quotas, and to the next manifest for
// those of other servers. It reports whether the manifest had another.
func (b *bucket) countLiveBytes() (changed bool) {
	liveBytes := b.index.Load().liveBytes
	b.catalog.usage.set(b.name, bucketUsage{b.info.Load().Owner, liveBytes})
	return b.set.SetLiveBytes(liveBytes)
}

// wrote tells the compactor of a commit, and wakes it early when much has been written.
func (b *bucket) wrote(bytes int64) {
	b.compactor.Wrote()
	if b.bytesSinceWake.Add(bytes) >= b.catalog.shared.Compaction.FileBytes/4 {
		b.bytesSinceWake.Store(0)
		b.compactor.Wake()
	}
}
