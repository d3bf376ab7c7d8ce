package volume

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/scrub"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/snapshot"
)

// maxReportedRanges bounds the ranges of one Damage. Beyond it the last takes in the rest.
const maxReportedRanges = 10_000

// Report is what a check has found.
type Report struct {
	Time         time.Time
	CheckedBytes int64
	// Damaged is what cannot be read, for the volume and each of its snapshots and clones.
	Damaged []Damage
	// Lost describes damage whose reach is unknown, such as a missing file.
	Lost []string
	// Flaws describes damage that costs no data. A server mends those by itself.
	Flaws []string
}

// Damage is the ranges of a volume, or of a snapshot NAME@SNAP, that cannot be read.
// For a clone it is those that it started with, which it may have overwritten since.
type Damage struct {
	Name   string
	Ranges []Range
}

// OK reports whether all data can be read.
func (r Report) OK() bool { return len(r.Damaged)+len(r.Lost) == 0 }

// Check commits a volume, and verifies the list of its files and every byte in them and
// in those of the volumes that it was cloned from, while clients go on using it. Its
// error is for a check that could not be made. Progress may be nil.
func (c *Catalog) Check(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) (Report, error) {
	d, err := c.openDisk(name)
	if errors.Is(err, ErrDamaged) {
		report, _, err := check(ctx, c.shared.store, name, false, true, progress)
		return report, err
	} else if err != nil {
		return Report{}, err
	}
	if d.settle() == nil { // else what is stored can be checked all the same
		target{d}.Seal()
		d.dropLogs(d.set.Seq())
	}
	report, todo, err := check(ctx, c.shared.store, name, true, true, progress)
	if err != nil {
		return report, d.orClosed(err)
	}
	// The bases of a clone that was deleted meanwhile may have gone with it.
	if closed := d.orClosed(ErrDamaged); !report.OK() && errors.Is(closed, ErrClosed) {
		return Report{}, closed
	}
	d.actOn(d.scrub, report, todo)
	return report, nil
}

// CheckStore is Catalog.Check for a store, or a volume on HDFS, that has no server. It
// changes nothing.
func CheckStore(ctx context.Context, location, name string, opts Options, progress func(doneBytes, totalBytes int64)) (report Report, err error) {
	err = offline(location, name, opts, func(node *cluster.Node) (err error) {
		report, _, err = check(ctx, node.Store(), name, false, true, progress)
		return err
	})
	return report, err
}

// remedies is what an open volume can do about a check's findings.
type remedies struct {
	rewrite []fileset.Flaw
	head    []fileset.Record // its own damaged records that it sees
	pass    *fileset.Pass    // over its own files
}

// actOn keeps the report of a check or a scrub, and does what can be done about it.
func (d *disk) actOn(job *scrub.Job, report Report, todo remedies) {
	job.Checked(todo.pass, report.OK(), func() {
		d.noteFindings(report, todo)
		if report.OK() && len(d.currentMeta().Branches) > 0 { // else it is still being received
			_ = d.editMeta(func(m *meta) error { m.Scrubbed = report.Time; return nil }) // else it is scrubbed again after a restart
		}
	})
}

func (d *disk) noteFindings(report Report, todo remedies) {
	for _, flaw := range todo.rewrite {
		d.logger.Warn("rewriting a file whose damage costs no data", "error", flaw.Err)
		d.set.Flag(flaw)
	}
	for _, damage := range report.Damaged {
		d.logger.Error("a check found damaged blocks", "in", damage.Name, "ranges", len(damage.Ranges), "first_offset", damage.Ranges[0].Offset)
	}
	for _, lost := range report.Lost {
		d.logger.Error("a check found that data is lost", "error", lost)
	}
	d.mu.Lock()
	for _, r := range todo.head {
		at, stored := d.index.Get(r.Address)
		if _, changed := d.cached(r.Address); !changed && stored > 0 && at.Seq == r.Seq && len(d.damaged) < maxDamagedRanges {
			d.damaged.add(blockRange{r.Address, r.Address + 1})
		}
	}
	d.report, d.census.due = report, d.census.due || len(todo.rewrite) > 0
	d.mu.Unlock()
	d.compactor.Wake()
}

// check needs no ownership. If live is set an owner is at work, and if deep is the bases
// are checked too.
func check(ctx context.Context, s store.Store, name string, live, deep bool, progress func(doneBytes, totalBytes int64)) (Report, remedies, error) {
	var before int64
	return judge(name, deep, func(directory string) (*fileset.Findings, error) {
		found, err := fileset.Check(ctx, s.View(volumePath(directory)), live || directory != name, func(done, total int64) {
			if progress != nil {
				progress(before+done, before+total)
			}
		})
		if err == nil {
			before += found.Pass.CheckedBytes
		}
		return found, err
	})
}

// judge works out who sees the damage that read finds in a volume's directory, and in
// those of its bases if deep is set.
func judge(name string, deep bool, read func(directory string) (*fileset.Findings, error)) (report Report, todo remedies, err error) {
	in := inspector{read: func(directory string) (*fileset.Findings, error) {
		found, err := read(directory)
		if err == nil {
			report.CheckedBytes += found.Pass.CheckedBytes
		}
		return found, err
	}}
	own, err := in.directory(name)
	if err != nil {
		return report, todo, err
	}
	report.Time, todo.pass = own.Pass.Started, own.Pass
	views := map[string]uint64{}
	if own.meta.exists() {
		views[name] = snapshot.Open
	}
	for _, s := range own.meta.Snapshots {
		views[name+"@"+s.Name] = s.Seq
	}
	for _, p := range own.meta.Pins {
		views[p.Volume+" (a clone)"] = p.Seq
	}
	stacks := map[string][]layer{}
	for view, seq := range views {
		if stacks[view], err = in.layers(name, seq, deep); err != nil {
			return report, todo, err
		}
		for _, l := range stacks[view] {
			report.Lost = append(report.Lost, l.losses()...)
		}
	}
	slices.Sort(report.Lost)
	report.Lost = slices.Compact(report.Lost)

	blocks, versions := versionsOfDamaged(in.directories)
	unseen := maps.Clone(own.Damaged)
	for _, view := range slices.Sorted(maps.Keys(views)) {
		damage, size := Damage{Name: view}, stacks[view][0].path.SizeBytes
		for _, block := range blocks {
			dir, record := visible(stacks[view], versions, block)
			if dir == nil || dir.Damaged[record] == "" || offsetOf(block) >= size {
				continue
			}
			damage.add(Range{offsetOf(block), min(BlockSize, size-offsetOf(block))})
			if dir == own {
				if delete(unseen, record); view == name {
					todo.head = append(todo.head, record)
				}
			}
		}
		if len(damage.Ranges) > 0 {
			report.Damaged = append(report.Damaged, damage)
		}
	}

	todo.rewrite = own.Flaws
	for _, file := range slices.Compact(slices.Sorted(maps.Values(unseen))) {
		err := fmt.Errorf("%w: file %s has bad blocks that neither the volume nor a snapshot has any more", ErrDamaged, file)
		todo.rewrite = append(todo.rewrite, fileset.Flaw{File: file, Err: err})
	}
	for _, flaw := range todo.rewrite {
		report.Flaws = append(report.Flaws, flaw.Err.Error())
	}
	return report, todo, nil
}

func (d *Damage) add(r Range) {
	if n := len(d.Ranges); n == maxReportedRanges || (n > 0 && d.Ranges[n-1].Offset+d.Ranges[n-1].Length == r.Offset) {
		d.Ranges[n-1].Length = r.Offset + r.Length - d.Ranges[n-1].Offset
	} else {
		d.Ranges = append(d.Ranges, r)
	}
}

// blockIn names a block of one directory.
type blockIn struct {
	dir   *inspected
	block uint64
}

// versionsOfDamaged returns the blocks of which some version is damaged, in order, and
// the batches that wrote or trimmed each.
func versionsOfDamaged(directories map[string]*inspected) (blocks []uint64, versions map[blockIn][]uint64) {
	for _, dir := range directories {
		for record := range dir.Damaged {
			blocks = append(blocks, record.Address)
		}
	}
	slices.Sort(blocks)
	blocks, versions = slices.Compact(blocks), map[blockIn][]uint64{}
	for _, dir := range directories {
		for _, b := range dir.Batches {
			for run := range b.Runs() {
				for i, _ := slices.BinarySearch(blocks, run.Address); i < len(blocks) && blocks[i] < run.Address+run.Count; i++ {
					versions[blockIn{dir, blocks[i]}] = append(versions[blockIn{dir, blocks[i]}], b.Seq)
				}
			}
		}
	}
	return blocks, versions
}

// visible returns the last write or trim of a block that a state sees, if there is one.
func visible(layers []layer, versions map[blockIn][]uint64, block uint64) (*inspected, fileset.Record) {
	for _, l := range layers {
		for _, seq := range slices.Backward(versions[blockIn{l.inspected, block}]) {
			if l.path.Sees(seq) {
				return l.inspected, fileset.Record{Seq: seq, Address: block}
			}
		}
	}
	return nil, fileset.Record{}
}
