package volume

import (
	"cmp"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
)

// startScrub has the disk's own files scrubbed. Those of its bases are their owners' concern.
func (d *disk) startScrub() {
	d.scrub = d.shared.pool.Scrubber.Add(scrub.Target{
		Name: "volume " + d.name, Set: d.set, Dir: d.shared.store.View(volumePath(d.name)), Last: cmp.Or(d.meta.Scrubbed, d.meta.Created),
		ScrubbedBytes: &d.shared.scrubbedBytes, Logger: d.logger,
		Judge: func(job *scrub.Job, found *fileset.Findings) error {
			report, todo, err := judge(d.name, false, func(string) (*fileset.Findings, error) { return found, nil })
			if err == nil {
				d.actOn(job, report, todo)
			}
			return err
		},
	})
}
