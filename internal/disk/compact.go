package disk

import (
	"context"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/dirindex"
	"github.com/varve-storage/varve/internal/fileset"
)

// Compactor returns the compactor of a volume's head.
func (d *Disk) Compactor() *compaction.Compactor { return d.compactor }

// contents is a disk as a compaction.Contents.
type contents struct{ *Disk }

func (d contents) Review(ctx context.Context, thorough bool) error {
	if !thorough && !d.censusDue() {
		return nil
	}
	_, _, err := d.takeCensus(ctx)
	return err
}

func (d contents) Seal() { d.data.finish() }

func (d contents) Dead(f *fileset.File) (bytes int64, empty bool) {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	if known := d.index.files.byFile[f]; known != nil {
		return known.deadBytes()
	}
	return 0, false // its first batch is being installed
}

func (d contents) Live(b fileset.Stored) (live []datafile.Placed) {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	f, steps := d.index.files.byFile[b.File], 0
	for run, offset := range b.Runs() {
		live = f.appendLive(live, b.Seq, datafile.Placed{Run: run, Offset: offset})
		d.index.yield(&steps)
	}
	return live
}

func (d contents) Damaged(b fileset.Stored, run datafile.Run) {
	d.index.mu.Lock()
	f := d.index.files.byFile[b.File]
	d.index.mu.Unlock()
	// It is logged, and a read will meet it again.
	_ = d.reportDamage(span{file: f, at: dirindex.Location{Seq: b.Seq}, block: run.Address})
}

func (d contents) Moved(old []*fileset.File, moves []compaction.Move) {
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	steps := 0
	for _, m := range moves {
		from, to := d.index.files.byFile[m.From.File], d.index.file(m.To.File, nil)
		to.add(m.To.Summary)
		copies := m.To.Cursor()
		for _, was := range m.Runs {
			run, offset, _ := copies.Next()
			if d.index.yield(&steps); run.Kind != datafile.Written {
				d.index.census.worthwhile = true
				continue
			}
			d.index.relocate(to, m.To.Seq, datafile.Placed{Run: run, Offset: offset})
			for skip := int64(0); skip < run.RecordBytes(); skip += datafile.BlockRecordBytes {
				if from.isDead(was.Offset + skip) {
					to.markDead(offset+skip, 1)
				}
			}
		}
	}
	for _, f := range old {
		d.index.files.forget(f)
	}
	d.index.census.worthwhile = d.index.census.worthwhile || d.index.census.liveTrims
}
