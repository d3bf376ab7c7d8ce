package main

// job is one fio workload. Writes are timed until they are durable.
type job struct {
	name, description string
	fioOptions        string
	onePass           bool // covers the image once instead of running for a set time
}

var (
	fill      = job{"seq-fill", "1 MiB sequential writes, first pass", "--rw=write --bs=1M --iodepth=8 --end_fsync=1", true}
	seqRead   = job{"seq-read", "1 MiB sequential reads", "--rw=read --bs=1M --iodepth=8", false}
	randRead  = job{"rand-read", "4 KiB random reads, depth 32", "--rw=randread --bs=4k --iodepth=32", false}
	randRead1 = job{"rand-read-qd1", "4 KiB random reads, depth 1", "--rw=randread --bs=4k --iodepth=1", false}
	randWrite = job{"rand-write", "4 KiB random writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32 --end_fsync=1", false}
	syncWrite = job{"rand-write-sync", "4 KiB writes, depth 1, flush each", "--rw=randwrite --bs=4k --iodepth=1 --fsync=1", false}

	// randFill writes each block once, in random order.
	randFill = randWrite.once()
)

var allJobs = []job{
	fill,
	{"seq-overwrite", "the same, second pass", fill.fioOptions, true},
	seqRead, randRead, randRead1, randWrite,
	{"rand-write-flush32", "the same, flush every 32", "--rw=randwrite --bs=4k --iodepth=32 --fsync=32", false},
	syncWrite,
	{"mixed-64k", "64 KiB reads and writes, flush every 64", "--rw=randrw --bs=64k --iodepth=16 --fsync=64", false},
}

func (j job) once() job {
	j.onePass = true
	return j
}

// with adds fio options, which override earlier ones.
func (j job) with(options string) job {
	j.fioOptions += " " + options
	return j
}
