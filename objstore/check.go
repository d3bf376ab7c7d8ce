package objstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/objectid"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// maxReportedDamage bounds the items of a Damages. The rest are counted.
	maxReportedDamage = 10_000
	// maxLoggedDamage bounds the keys that one check logs.
	maxLoggedDamage = 100
)

// Report is what a check has found.
type Report struct {
	Time         time.Time
	CheckedBytes int64
	Damages
	// Lost describes damage whose reach is unknown, such as a missing file.
	Lost []string
	// Flaws describes damage that costs no data. A server mends those by itself.
	Flaws []string
}

// OK reports whether all data can be read.
func (r Report) OK() bool { return len(r.Damaged)+len(r.Lost) == 0 }

// Damages is what cannot be read in full.
type Damages struct {
	Damaged []Damage // by key
	// Unlisted counts those that Damaged has no room for.
	Unlisted int64
}

func (d *Damages) add(r *record) {
	switch {
	case len(d.Damaged) == maxReportedDamage:
		d.Unlisted++
	case r.kind == kindVersion:
		d.Damaged = append(d.Damaged, Damage{Key: r.key, Version: r.version()})
	default:
		d.Damaged = append(d.Damaged, Damage{Key: r.key, Upload: UploadID(r.order), Part: int(r.number)})
	}
}

// Damage names a version or, if Upload is not 0, an unfinished upload.
type Damage struct {
	Key     string
	Version VersionID
	Upload  UploadID
	Part    int // 0 if it is the upload's metadata that is damaged
}

// String gives the IDs as S3 clients see them.
func (d Damage) String() string {
	switch {
	case d.Part != 0:
		return fmt.Sprintf("%q, upload %s, part %d", d.Key, objectid.Format(d.Upload), d.Part)
	case d.Upload != 0:
		return fmt.Sprintf("%q, upload %s", d.Key, objectid.Format(d.Upload))
	case d.Version != NullVersion:
		return fmt.Sprintf("%q, version %s", d.Key, objectid.Format(d.Version))
	}
	return fmt.Sprintf("%q", d.Key)
}

// Check verifies the list of a bucket's files and every byte in them, while clients go on
// using it, or though it does not open. Its error is for a check that could not be made:
// an *ElsewhereError if another server owns the bucket. Progress may be nil.
func (c *Catalog) Check(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) (Report, error) {
	b, err := c.Bucket(ctx, name)
	if errors.Is(err, datafile.ErrDamaged) {
		report, _, checkErr := check(ctx, c.buckets.View(name), name, false, progress)
		if checkErr == nil && len(report.Lost) == 0 {
			report.Lost = []string{err.Error()}
		}
		return report, checkErr
	} else if err != nil {
		return Report{}, err
	}
	defer b.Release()
	return b.check(ctx, progress)
}

// CheckStore is Catalog.Check for a store, or a bucket on HDFS, that has no server. It
// changes nothing.
func CheckStore(ctx context.Context, location, name string, options Options, progress func(doneBytes, totalBytes int64)) (report Report, err error) {
	err = offline(location, name, options, func(dir store.View) (err error) {
		report, _, err = check(ctx, dir, name, false, progress)
		return err
	})
	return report, err
}

// check checks an open bucket, and acts on what is found.
func (b *bucket) check(ctx context.Context, progress func(doneBytes, totalBytes int64)) (Report, error) {
	// A check reads only as far as the manifest vouches for.
	b.finishFiles()
	saveErr := b.set.Save()
	report, outcome, err := check(ctx, b.catalog.buckets.View(b.name), b.name, true, progress)
	// The files of a bucket that was deleted or taken meanwhile would seem to be lost.
	if err := cmp.Or(b.usable(ctx), err); err != nil {
		return Report{}, err
	}
	if saveErr != nil && report.OK() {
		return Report{}, fmt.Errorf("the newest changes could not be checked; the rest is sound: %w", b.explain(saveErr))
	}
	b.entry.Checked(b.set, b.keeping(report, outcome))
	return report, nil
}

// keeping returns an outcome whose Save logs the damaged objects and keeps the report.
func (b *bucket) keeping(report Report, outcome catalog.Outcome) catalog.Outcome {
	outcome.Save = func() {
		for _, damage := range report.Damaged[:min(len(report.Damaged), maxLoggedDamage)] {
			b.logger.Error("a check found a damaged object: put it again from a copy", "object", damage.String())
		}
		b.noteCheck(report)
	}
	return outcome
}

// check needs no ownership. If live is set an owner is at work.
func check(ctx context.Context, dir store.View, name string, live bool, progress func(doneBytes, totalBytes int64)) (Report, catalog.Outcome, error) {
	if progress == nil {
		progress = func(_, _ int64) {}
	}
	found, err := fileset.Check(ctx, dir, live, progress)
	if err != nil {
		return Report{}, catalog.Outcome{}, explainInspection(name, err)
	}
	return buildReport(name, found)
}

// buildReport works out which objects the damage in a bucket's files belongs to.
func buildReport(name string, found *fileset.Findings) (Report, catalog.Outcome, error) {
	report := Report{Time: found.Pass.Started, CheckedBytes: found.Pass.CheckedBytes}
	in, err := inspect(name, found.Inspection)
	if err != nil {
		return Report{}, catalog.Outcome{}, err
	}
	unused := maps.Clone(found.Damaged)
	for r := range in.records() {
		pieces, sound := in.content(r)
		if details, has := in.piece(pieceAddress(r.id, 0)); has {
			pieces = append(pieces, details)
		}
		for _, p := range pieces {
			if at := (fileset.Record{Seq: p.seq, Address: p.address}); found.Damaged[at] != "" {
				sound = false
				delete(unused, at)
			}
		}
		if !sound {
			report.add(r)
		}
	}
	slices.SortStableFunc(report.Damaged, func(a, b Damage) int { return cmp.Compare(a.Key, b.Key) })

	flaws := found.Flaws
	for _, file := range slices.Compact(slices.Sorted(maps.Values(unused))) {
		err := fmt.Errorf("%w: file %s has bad pieces that no object has any more", datafile.ErrDamaged, file)
		flaws = append(flaws, fileset.Flaw{File: file, Err: err})
	}
	for _, flaw := range flaws {
		report.Flaws = append(report.Flaws, flaw.Err.Error())
	}
	report.Lost = in.lost()
	return report, catalog.Outcome{Pass: found.Pass, Sound: report.OK(), Lost: report.Lost, Rewrite: flaws}, nil
}

// noteCheck keeps a report. Only the time of a good one is stored, and a bad one clears
// that, so that a restart does not make a damaged bucket seem sound.
func (b *bucket) noteCheck(report Report) {
	b.records.writing.Lock()
	defer b.records.writing.Unlock()
	if b.lastCheck.Store(&report); b.ended() != nil {
		return
	}
	meta, err := b.describe(*b.info.Load())
	if err == nil {
		err = b.set.SetMeta(meta)
	}
	if err != nil {
		b.logger.Warn("cannot store the time of a check", "error", err)
	}
}
