package volume

import (
	"cmp"

	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
)

// startScrub has a volume's own files scrubbed. Those of its bases are their owners' concern.
func (c *Catalog) startScrub(d *disk.Disk, set *fileset.Set) *scrub.Job {
	m := d.Meta()
	return c.shared.Compaction.Scrubber.Add(scrub.Target{
		Name: "volume " + d.Name(), Set: set, Dir: c.shared.Dir(d.Name()), Last: cmp.Or(m.Scrubbed, m.Created),
		ScrubbedBytes: &c.shared.scrubbedBytes, Logger: c.loggerOf(d),
		Judge: func(job *scrub.Job, findings *fileset.Findings) error {
			found, err := disk.Assess(d.Name(), findings)
			if err == nil {
				record(job, d, found)
			}
			return err
		},
	})
}

// record keeps the result of a check or a scrub, unless the volume has been closed.
func record(job *scrub.Job, d *disk.Disk, found disk.Assessment) {
	job.Checked(found.Pass, found.OK(), func() { d.Record(found) })
}
