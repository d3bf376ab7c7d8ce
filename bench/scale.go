package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/nbdtest"
	"github.com/varve-storage/varve/volume"
)

const manyVolumes = 200

// measureMemory writes each block once at random, and restarts after kill -9.
func measureMemory(b *bench) error {
	b.table("Random writes with 64 MiB caches", "written", "peak memory", "first read after `kill -9`", "peak memory of that start")
	flags := []string{"--read-cache", "64M", "--write-cache", "64M"}
	for _, size := range []int64{b.sizeBytes / 2, 2 * b.sizeBytes, 4 * b.sizeBytes, 5 * b.sizeBytes} {
		v, err := b.serve("store", flags...)
		if err != nil {
			return err
		}
		t, err := v.create("v", size, randFill)
		if err == nil { // which fills the read cache
			_, err = b.fio(t, randRead)
		}
		peak, peakErr := v.peakBytes()
		if err := errors.Join(err, peakErr, v.kill()); err != nil {
			return err
		}
		start := time.Now()
		if v, err = b.serve("store", flags...); err != nil {
			return err
		}
		c, err := nbdtest.Dial("unix", v.socket, "v")
		if err != nil {
			return err
		}
		err = c.Read(make([]byte, 4096), size/2)
		took := time.Since(start)
		restartPeak, peakErr := v.peakBytes()
		if err := errors.Join(err, peakErr, c.Close(), v.stop(), os.RemoveAll(v.store)); err != nil {
			return err
		}
		b.row(bytesize.Format(size), mebibytes(peak), millis(took.Seconds()), mebibytes(restartPeak))
	}
	return nil
}

// measureManyVolumes has each of 200 volumes write and read now and then, first by
// themselves and then beside one that writes as fast as it can.
func measureManyVolumes(b *bench) error {
	v, err := b.serve("store")
	if err != nil {
		return err
	}
	var clients []*nbdtest.Client
	defer func() {
		for _, c := range clients {
			_ = c.Close() // the figures are taken
		}
	}()
	for i := range manyVolumes - 1 {
		if _, err := v.create(fmt.Sprint("v", i), b.sizeBytes, job{}); err != nil {
			return err
		}
		c, err := nbdtest.Dial("unix", v.socket, fmt.Sprint("v", i))
		if err != nil {
			return err
		}
		clients = append(clients, c)
		// Together they have more data than the caches hold, and read it all.
		data := nonZero(2 * mib)
		if err := errors.Join(c.Write(data, 0, true), readTwice(c, data)); err != nil {
			return err
		}
	}
	busy, err := v.create("busy", b.sizeBytes, job{})
	if err != nil {
		return err
	}
	b.table("200 attached volumes", "one volume is", "its IOPS", "the others' write and read: median", "p99", "slowest", "peak memory", "the caches' budget")
	for _, load := range []string{"idle", "busy"} {
		var group errgroup.Group
		var m measurement
		if load == "busy" {
			group.Go(func() (err error) {
				m, err = b.fioNow(busy, randWrite.with(fmt.Sprint("--runtime=", 3*b.seconds)))
				return err
			})
		}
		waits, err := lightLoad(clients, time.Duration(3*b.seconds)*time.Second)
		err = errors.Join(err, group.Wait())
		peak, peakErr := v.peakBytes()
		if err := errors.Join(err, peakErr); err != nil {
			return err
		}
		b.row(load, whole(m.iops), millis(waits[len(waits)/2]), millis(waits[len(waits)*99/100]), millis(waits[len(waits)-1]),
			mebibytes(peak), mebibytes(float64(volume.DefaultReadCacheBytes+volume.DefaultWriteCacheBytes)))
	}
	return nil
}

// readTwice reads small pieces twice, which puts them in the read cache.
func readTwice(c *nbdtest.Client, data []byte) (err error) {
	const piece = 16 << 10
	for off := int64(0); off < int64(len(data)) && err == nil; off += piece {
		err = errors.Join(c.Read(data[:piece], off), c.Read(data[:piece], off))
	}
	return err
}

// lightLoad has each client write and read a block five times a second, and returns the
// sorted times that this took.
func lightLoad(clients []*nbdtest.Client, duration time.Duration) ([]float64, error) {
	const pause = 200 * time.Millisecond
	waits := make([][]float64, len(clients))
	var group errgroup.Group
	for i, c := range clients {
		group.Go(func() error {
			written, block := nonZero(4096), make([]byte, 4096)
			time.Sleep(pause * time.Duration(i) / time.Duration(len(clients)))
			for end, off := time.Now().Add(duration), int64(0); time.Now().Before(end); off += 4096 {
				start := time.Now()
				if err := errors.Join(c.Write(written, off, false), c.Read(block, mib+off)); err != nil {
					return err
				}
				waits[i] = append(waits[i], time.Since(start).Seconds())
				time.Sleep(pause)
			}
			return nil
		})
	}
	err := group.Wait()
	return slices.Sorted(slices.Values(slices.Concat(waits...))), err
}
