package volume

import (
	"context"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/fileset"
)

// Compact rewrites a volume's files until they hold next to nothing that is dead,
// while clients go on using it. Unless it is nil, progress hears how far it has got.
// Compaction also runs by itself, whenever a volume passes Options.SpaceRatio.
func (c *Catalog) Compact(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	d, err := c.openDisk(name)
	if err != nil {
		return err
	}
	if err = d.settle(); err == nil {
		d.log.Finish()
		d.dropLogs(d.set.Seq())
		err = d.compactor.Compact(ctx, progress)
		c.releaseRemoved(name)
	}
	return d.named(d.orClosed(err))
}

// target is a disk as a compaction.Contents.
type target struct{ *disk }

func (d target) Review(ctx context.Context, thorough bool) error {
	if !thorough && !d.censusDue() {
		return nil
	}
	_, _, err := d.takeCensus(ctx)
	return err
}

func (d target) Seal() {
	d.dataMu.Lock()
	defer d.dataMu.Unlock()
	d.data.Finish()
}

func (d target) Dead(f *fileset.File) (bytes int64, empty bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if known := d.files.byFile[f]; known != nil {
		return known.deadBytes()
	}
	return 0, false // its first batch is being installed
}

func (d target) Live(b fileset.Stored) (live []datafile.Placed) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f, steps := d.files.byFile[b.File], 0
	for run, offset := range b.Runs() {
		live = f.appendLive(live, b.Seq, datafile.Placed{Run: run, Offset: offset})
		d.breathe(&steps)
	}
	return live
}

func (d target) Damaged(b fileset.Stored, run datafile.Run) {
	d.mu.Lock()
	f := d.files.byFile[b.File]
	d.mu.Unlock()
	// It is logged, and a read will meet it again.
	_ = d.reportDamage(span{file: f, at: dirindex.Location{Seq: b.Seq}, block: run.Address})
}

func (d target) Moved(old []*fileset.File, moves []compaction.Move) {
	d.mu.Lock()
	defer d.mu.Unlock()
	steps := 0
	for _, m := range moves {
		from, to := d.files.byFile[m.From.File], d.file(m.To.File, nil)
		to.add(m.To.Summary)
		copies := m.To.Cursor()
		for _, was := range m.Runs {
			run, offset, _ := copies.Next()
			if d.breathe(&steps); run.Kind != datafile.Written {
				d.census.untidy = true
				continue
			}
			d.relocate(to, m.To.Seq, datafile.Placed{Run: run, Offset: offset})
			for skip := int64(0); skip < run.RecordBytes(); skip += datafile.BlockRecordBytes {
				if from.buried(was.Offset + skip) {
					to.bury(offset+skip, 1)
				}
			}
		}
	}
	for _, f := range old {
		d.files.forget(f)
	}
	d.census.untidy = d.census.untidy || d.census.liveTrims
}
