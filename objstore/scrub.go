package objstore

import (
	"cmp"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
)

func (b *Bucket) startScrub() {
	c, info := b.catalog, b.Info()
	b.scrub = c.scrubber.Add(scrub.Target{
		Name: "bucket " + info.Name, Set: b.set, Dir: c.view(info.Name), Last: cmp.Or(b.lastCheck.Load().Time, info.Created),
		ScrubbedBytes: &c.scrubbedBytes, Logger: b.logger,
		Judge: func(job *scrub.Job, found *fileset.Findings) error {
			report, todo, err := buildReport(info.Name, found)
			// The files of a bucket that was taken meanwhile would seem to be lost.
			if err = cmp.Or(b.usable(c.alive), err); err == nil {
				b.actOn(job, report, todo)
			}
			return err
		},
	})
}

// noteCheck keeps a report. Only the time of a good one is stored, and a bad one clears
// that, so that a restart does not make a damaged bucket seem sound.
func (b *Bucket) noteCheck(report Report) {
	b.records.writing.Lock()
	defer b.records.writing.Unlock()
	if b.lastCheck.Store(&report); b.ended() != nil {
		return
	}
	meta, err := b.describe(b.Info())
	if err == nil {
		err = b.set.SetMeta(meta)
	}
	if err != nil {
		b.logger.Warn("cannot store the time of a check", "error", err)
	}
}
