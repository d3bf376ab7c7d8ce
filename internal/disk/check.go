package disk

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/snapshot"
)

// maxReportedRanges bounds the ranges of one Damage. Beyond it the last takes in the rest.
const maxReportedRanges = 10_000

// Report is what a check has found. Its fields are as in volume.Report.
type Report struct {
	Time         time.Time
	CheckedBytes int64
	Damaged      []Damage
	Lost, Flaws  []string
}

// Damage is the ranges of a volume, a snapshot or a clone that cannot be read.
type Damage struct {
	Name   string
	Ranges []Range
}

// OK reports whether all data can be read.
func (r Report) OK() bool { return len(r.Damaged)+len(r.Lost) == 0 }

// Assessment is what the findings in a volume's directory mean.
type Assessment struct {
	Report
	// Pass is the one over the volume's own files.
	Pass *fileset.Pass
	// Rewrite has the files that are to be written afresh.
	Rewrite []fileset.Flaw

	head []fileset.Record // the volume's own damaged records that its head sees
}

// Check verifies every byte of a volume's directory and of those of its bases. It needs no
// ownership and changes nothing. Live says that an owner is at work. Its error is
// fileset.ErrAbsent if nothing is stored there. Progress may be nil.
func Check(ctx context.Context, dir func(volume string) store.View, name string, live bool, progress func(doneBytes, totalBytes int64)) (Assessment, error) {
	var in inspector
	in.read = func(directory string) (*fileset.Findings, error) {
		return fileset.Check(ctx, dir(directory), live || directory != name, func(done, total int64) {
			if progress != nil {
				progress(in.checkedBytes+done, in.checkedBytes+total)
			}
		})
	}
	return in.assess(name, true)
}

// Assess works out what a pass over a volume's own directory has found.
func Assess(name string, found *fileset.Findings) (Assessment, error) {
	in := inspector{read: func(string) (*fileset.Findings, error) { return found, nil }}
	return in.assess(name, false)
}

// assess works out who sees the damage in a volume's directory, and in those of its bases if deep is set.
func (in *inspector) assess(name string, deep bool) (a Assessment, err error) {
	own, err := in.directory(name)
	if err != nil {
		return a, err
	}
	a.Time, a.Pass = own.Pass.Started, own.Pass
	states := map[string]uint64{}
	if own.meta.Exists() {
		states[name] = snapshot.Open
	}
	for _, s := range own.meta.Snapshots {
		states[name+"@"+s.Name] = s.Seq
	}
	for _, p := range own.meta.Pins {
		states[p.Volume+" (a clone)"] = p.Seq
	}
	stacks := map[string][]layer{}
	for state, seq := range states {
		if stacks[state], err = in.layers(name, seq, deep); err != nil {
			return a, err
		}
		for _, l := range stacks[state] {
			a.Lost = append(a.Lost, l.losses()...)
		}
	}
	slices.Sort(a.Lost)
	a.Lost, a.CheckedBytes = slices.Compact(a.Lost), in.checkedBytes

	damaged, versions := versionsOfDamaged(in.directories)
	unseen := maps.Clone(own.Damaged)
	for _, state := range slices.Sorted(maps.Keys(states)) {
		damage, size := Damage{Name: state}, stacks[state][0].path.SizeBytes
		for _, block := range damaged {
			dir, record := visible(stacks[state], versions, block)
			if dir == nil || dir.Damaged[record] == "" || blocks.Bytes(block) >= size {
				continue
			}
			damage.add(Range{blocks.Bytes(block), min(blocks.Size, size-blocks.Bytes(block))})
			if dir == own {
				if delete(unseen, record); state == name {
					a.head = append(a.head, record)
				}
			}
		}
		if len(damage.Ranges) > 0 {
			a.Damaged = append(a.Damaged, damage)
		}
	}

	a.Rewrite = own.Flaws
	for _, file := range slices.Compact(slices.Sorted(maps.Values(unseen))) {
		err := fmt.Errorf("%w: file %s has bad blocks that neither the volume nor a snapshot has any more", datafile.ErrDamaged, file)
		a.Rewrite = append(a.Rewrite, fileset.Flaw{File: file, Err: err})
	}
	for _, flaw := range a.Rewrite {
		a.Flaws = append(a.Flaws, flaw.Err.Error())
	}
	return a, nil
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
func versionsOfDamaged(directories map[string]*inspected) (damaged []uint64, versions map[blockIn][]uint64) {
	for _, dir := range directories {
		for record := range dir.Damaged {
			damaged = append(damaged, record.Address)
		}
	}
	slices.Sort(damaged)
	damaged, versions = slices.Compact(damaged), map[blockIn][]uint64{}
	for _, dir := range directories {
		for _, b := range dir.Batches {
			for run := range b.Runs() {
				for i, _ := slices.BinarySearch(damaged, run.Address); i < len(damaged) && damaged[i] < run.Address+run.Count; i++ {
					versions[blockIn{dir, damaged[i]}] = append(versions[blockIn{dir, damaged[i]}], b.Seq)
				}
			}
		}
	}
	return damaged, versions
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

// Record keeps the report of a check or a scrub, and stores its time if all can be read.
func (d *Disk) Record(a Assessment) {
	for _, damage := range a.Damaged {
		d.logger.Error("a check found damaged blocks", "in", damage.Name, "ranges", len(damage.Ranges), "first_offset", damage.Ranges[0].Offset)
	}
	cached := d.lock()
	d.damage.report, d.index.census.due = a.Report, d.index.census.due || len(a.Rewrite) > 0
	for _, r := range a.head {
		_, changed := cached.Lookup(r.Address)
		if at, stored := d.index.Get(r.Address); !changed && stored > 0 && at.Seq == r.Seq {
			d.damage.add(r.Address)
		}
	}
	d.unlock(cached)
	if a.OK() && len(d.Meta().Branches) > 0 { // else it is still being received
		d.trySaving("the time of the check", func(m *Meta) { m.Scrubbed = a.Time }) // failing that, it is scrubbed again after a restart
	}
}
