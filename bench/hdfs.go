package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

const (
	hdfsRequestBytes = 64 << 10
	// hdfsSyncEvery is how many requests a sync follows.
	hdfsSyncEvery = 256
)

// measureHDFS compares random I/O over NBD with plain sequential files, on a new
// cluster with three replicas. The data is eight times each cache.
func measureHDFS(b *bench) (err error) {
	root, err := output(exec.CommandContext(b.ctx, "go", "list", "-m", "-f", "{{.Dir}}", module))
	if err != nil {
		return err
	}
	script := filepath.Join(string(bytes.TrimSpace(root)), "scripts", "hdfs-cluster")
	defer func() {
		_, stopErr := output(exec.CommandContext(context.WithoutCancel(b.ctx), script, "stop", b.path("cluster")))
		err = errors.Join(err, stopErr)
	}()
	defer func() { err = errors.Join(err, b.stopAll()) }()
	printed, err := output(exec.CommandContext(b.ctx, script, "start", b.path("cluster")))
	if err != nil {
		return err
	}
	lines := strings.Fields(string(printed))
	for _, localReads := range []bool{false, true} {
		if err := errors.Join(compareWithPlainFiles(b, lines[len(lines)-1], localReads), b.stopAll()); err != nil {
			return err
		}
	}
	return nil
}

func compareWithPlainFiles(b *bench, url string, localReads bool) error {
	size := b.sizeBytes / 2
	plain, err := openPlain(strings.TrimPrefix(url, "hdfs://"), size)
	if err != nil {
		return err
	}
	defer func() { _ = plain.client.Close() }() // the cluster is about to go
	cache := fmt.Sprint(max(size/8, 4*mib))
	v, err := b.serve(url+"/varve", "--read-cache", cache, "--write-cache", cache, fmt.Sprint("--local-reads=", localReads))
	if err != nil {
		return err
	}
	io := job{fioOptions: fmt.Sprintf("--bs=%d --iodepth=16 --fsync=%d --end_fsync=1", hdfsRequestBytes, hdfsSyncEvery)}.once()
	kinds := []struct {
		name, unit string
		job        job
		plain      func() (float64, error)
	}{
		{"64 KiB random writes", "MiB/s", io.with("--rw=randwrite"), plain.write},
		{"64 KiB random reads", "MiB/s", io.with("--rw=randread"), plain.read},
		{"4 KiB random reads, depth 1", "IOPS", randRead1, func() (float64, error) { return plain.readAtRandom(b.seconds) }},
		{"64 KiB random reads and writes", "MiB/s", io.with("--rw=randrw"), plain.mix},
		{"4 KiB writes, flush each", "IOPS", syncWrite, func() (float64, error) { return plain.syncEach(b.seconds) }},
	}
	rounds := make([][]round, len(kinds))
	for i := range b.rounds + 1 {
		name := fmt.Sprint("v", i)
		t, err := v.create(name, size, job{})
		if err != nil {
			return err
		}
		for k, kind := range kinds {
			m, err := b.fio(t, kind.job)
			if kind.unit == "MiB/s" {
				m.iops = m.bytesPerSecond / mib
			}
			base, plainErr := kind.plain()
			if err := errors.Join(err, plainErr); err != nil {
				return err
			}
			if i > 0 { // the first round warms the JVMs up
				rounds[k] = append(rounds[k], round{m, {iops: base}})
			}
		}
		if err := v.DeleteVolume(b.ctx, name); err != nil {
			return err
		}
	}
	b.table(fmt.Sprintf("On HDFS, with `--local-reads=%t`", localReads), "workload", "unit", "Varve", "plain files", "ratio")
	for k, kind := range kinds {
		b.row(kind.name, kind.unit, whole(iops(rounds[k], 0)), whole(iops(rounds[k], 1)), times(ratio(rounds[k], 1)))
	}
	return nil
}
