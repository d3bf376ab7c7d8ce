package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/nbdtest"
)

const (
	commandRepeats = 9
	manySnapshots  = 1000
)

func measureSnapshots(b *bench) error {
	v, err := b.serve("store")
	if err != nil {
		return err
	}
	b.table("Snapshot commands on an idle volume", "data", "`snapshot create`", "`snapshot clone`")
	for _, size := range []int64{b.sizeBytes / 2, 5 * b.sizeBytes} {
		if err := timeCommands(v, size); err != nil {
			return err
		}
	}
	return compareReads(b, v)
}

// timeCommands fills the volume at random, which makes its index as large as can be.
func timeCommands(v *varve, size int64) error {
	name := fmt.Sprint("v", size)
	if _, err := v.create(name, size, randFill); err != nil {
		return err
	}
	creates, clones := make([]float64, commandRepeats), make([]float64, commandRepeats)
	for i := range commandRepeats {
		snap := fmt.Sprint(name, "@s", i)
		var err error
		if creates[i], err = v.command("snapshot", "create", snap); err != nil {
			return err
		}
		if clones[i], err = v.command("snapshot", "clone", snap, fmt.Sprint(name, "-", i)); err != nil {
			return err
		}
	}
	v.bench.row(bytesize.Format(size), millis(median(creates, itself)), millis(median(clones, itself)))
	return nil
}

// compareReads gives two volumes the same writes and flushes, and one a snapshot after each.
func compareReads(b *bench, v *varve) error {
	var exports []export
	for _, name := range []string{"many", "none"} {
		t, err := v.create(name, b.sizeBytes/2, fill)
		if err != nil {
			return err
		}
		exports = append(exports, t)
		err = scatter(v, name, t.sizeBytes, func(i int) error {
			if name == "none" {
				return nil
			}
			_, err := v.CreateSnapshot(b.ctx, name, client.SnapshotSpec{Name: fmt.Sprint("s", i)})
			return err
		})
		if err != nil {
			return err
		}
	}
	// The two are drained at different moments, so only reading puts them in the same caches.
	if _, err := b.interleave(exports, seqRead.once(), 1); err != nil {
		return err
	}
	rounds, err := b.interleave(exports, randRead, 2*b.rounds+1)
	if err == nil {
		b.table("Random reads under snapshots", "job", "IOPS with 1,000 snapshots", "with none", "ratio")
		b.row(randRead.name, whole(iops(rounds, 0)), whole(iops(rounds, 1)), times(ratio(rounds, 1)))
	}
	return err
}

// nonZero returns data that takes room in a volume, which zeros would not.
func nonZero(sizeBytes int) []byte { return bytes.Repeat([]byte{1}, sizeBytes) }

// scatter writes and flushes 16 random blocks, and calls after, manySnapshots times.
func scatter(v *varve, name string, size int64, after func(i int) error) (err error) {
	c, err := nbdtest.Dial("unix", v.socket, name)
	if err != nil {
		return err
	}
	rng, block := rand.New(rand.NewPCG(1, 0)), nonZero(4096)
	for i := 0; i < manySnapshots && err == nil; i++ {
		for range 16 {
			err = errors.Join(err, c.Write(block, rng.Int64N(size/4096)*4096, false))
		}
		err = errors.Join(err, c.Flush(), after(i))
	}
	return errors.Join(err, c.Close())
}
