package main

import (
	"fmt"
	"slices"
	"strings"
)

const largestRequestBytes = 1 << 20

// job is one fio workload. Writes are timed until they are durable.
type job struct {
	name       string
	fioOptions string
	onePass    bool // covers the image once instead of running for a set time
}

var fill = job{"seq-fill", "--rw=write --bs=1M --iodepth=8 --end_fsync=1", true}

var allJobs = []job{
	fill,
	{"seq-overwrite", fill.fioOptions, true},
	{"seq-read", "--rw=read --bs=1M --iodepth=8", false},
	{"rand-read", "--rw=randread --bs=4k --iodepth=32", false},
	{"rand-read-qd1", "--rw=randread --bs=4k --iodepth=1", false},
	{"rand-write", "--rw=randwrite --bs=4k --iodepth=32 --end_fsync=1", false},
	{"rand-write-flush32", "--rw=randwrite --bs=4k --iodepth=32 --fsync=32", false},
	{"rand-write-sync", "--rw=randwrite --bs=4k --iodepth=1 --fsync=1", false},
	{"mixed-64k", "--rw=randrw --bs=64k --iodepth=16 --fsync=64", false},
}

func jobNames() (names []string) {
	for _, j := range allJobs {
		names = append(names, j.name)
	}
	return names
}

// selectJobs returns the named jobs in the order given.
func selectJobs(names []string) (jobs []job, err error) {
	known := jobNames()
	for _, name := range names {
		i := slices.Index(known, name)
		if i < 0 {
			return nil, fmt.Errorf("no job is named %q: choose from %s", name, strings.Join(known, ", "))
		}
		jobs = append(jobs, allJobs[i])
	}
	if len(jobs) == 0 {
		return nil, fmt.Errorf("--jobs is empty: choose from %s", strings.Join(known, ", "))
	}
	return jobs, nil
}
