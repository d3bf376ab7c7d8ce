package main

import (
	"errors"
	"os"
	"strconv"
)

// comparePeers runs the jobs on Varve, nbdkit's file plugin, qemu-nbd on qcow2 and
// perhaps Ceph RBD, each with a Unix socket and a new image on one disk.
func comparePeers(b *bench) error {
	exports, err := startPeers(b)
	if err != nil {
		return err
	}
	// Always fill: reads of holes would measure nothing.
	filled, err := b.interleave(exports, fill, 1)
	if err != nil {
		return err
	}
	columns := []string{"job", "workload", "Varve", "nbdkit", "qemu-nbd", "ratio"}
	if b.ceph {
		columns = append(columns, "Ceph RBD", "ratio")
	}
	b.table("IOPS against other servers", columns...)
	var ratios []float64
	for _, j := range b.jobs {
		rounds := filled // an image is empty only once
		if j != fill {
			if rounds, err = b.interleave(exports, j, b.rounds); err != nil {
				return err
			}
		}
		ratios = append(ratios, ratio(rounds, 1, 2))
		cells := []string{j.name, j.description, whole(iops(rounds, 0)), whole(iops(rounds, 1)), whole(iops(rounds, 2)), times(ratio(rounds, 1, 2))}
		if b.ceph {
			cells = append(cells, whole(iops(rounds, 3)), times(ratio(rounds, 3)))
		}
		b.row(cells...)
	}
	if b.chart == "" {
		return nil
	}
	return os.WriteFile(b.chart, chart(b.jobs, ratios), 0o644)
}

func startPeers(b *bench) ([]export, error) {
	v, err := b.serve("store")
	if err != nil {
		return nil, err
	}
	first, err := v.create("bench", b.sizeBytes, job{})
	// A new file for the raw image, since qemu-img would allocate its first block.
	err = errors.Join(err, os.WriteFile(b.path("raw"), nil, 0o600), os.Truncate(b.path("raw"), b.sizeBytes),
		b.each([]string{"qemu-img", "create", "-q", "-f", "qcow2", b.path("qcow2"), strconv.FormatInt(b.sizeBytes, 10)}))
	if err != nil {
		return nil, err
	}
	commands := [][]string{
		{"nbdkit", "-U", b.path("nbdkit.sock"), "-f", "file", b.path("raw")},
		{"qemu-nbd", "-k", b.path("qemu.sock"), "-t", "-f", "qcow2", b.path("qcow2")},
	}
	if b.ceph {
		image, err := startCeph(b)
		if err != nil {
			return nil, err
		}
		commands = append(commands, []string{"qemu-nbd", "-k", b.path("rbd.sock"), "-t", "-f", "raw", image})
	}
	exports := []export{first}
	for _, args := range commands {
		if _, err := b.start(exists(args[2]), args...); err != nil {
			return nil, err
		}
		exports = append(exports, export{"nbd+unix:///?socket=" + args[2], b.sizeBytes})
	}
	return exports, nil
}
