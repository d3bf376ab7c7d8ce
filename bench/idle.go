package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/varve-storage/varve/internal/nbdtest"
)

const (
	someVolumes, mostVolumes = 300, 10_000
	// ticksPerSecond is the unit of CPU time in /proc.
	ticksPerSecond = 100
)

// measureIdle measures what volumes cost while nobody uses them. Its servers may have
// 1,024 descriptors.
func measureIdle(b *bench) error {
	b.wrapper = []string{"sh", "-c", `ulimit -n 1024 && exec "$@"`, "sh"}
	b.table("Volumes that nobody uses", "case", "measured")
	return errors.Join(b.idleClones(), b.detachedVolumes(), b.emptyVolumes())
}

// restart stops a server, and returns the next one on its store and how long that took to answer.
func (v *varve) restart(store string) (_ *varve, seconds float64, err error) {
	if err := v.stop(); err != nil {
		return nil, 0, err
	}
	start := time.Now()
	v, err = v.bench.serve(store)
	return v, time.Since(start).Seconds(), err
}

func (b *bench) idleClones() error {
	v, err := b.serve("clones")
	if err != nil {
		return err
	}
	if _, err = v.create("base", b.sizeBytes/4, randFill); err == nil {
		_, err = v.command("snapshot", "create", "base@s")
	}
	for i := 0; i < someVolumes && err == nil; i++ {
		_, err = v.command("snapshot", "clone", "base@s", fmt.Sprint("clone", i))
	}
	if err != nil {
		return err
	}
	v, ready, err := v.restart("clones")
	if err != nil {
		return err
	}
	time.Sleep(10 * time.Second) // for any work that the start has left to the background
	peak, err := v.peakBytes()
	b.row(fmt.Sprintf("start with %d clones of a randomly written volume of %s", someVolumes, mebibytes(float64(b.sizeBytes/4))),
		millis(ready)+"; peak memory "+mebibytes(peak))
	return errors.Join(err, v.stop())
}

func (b *bench) detachedVolumes() error {
	v, err := b.serve("detached")
	if err != nil {
		return err
	}
	before, err := v.memoryBytes("VmRSS")
	for i := 0; i < someVolumes && err == nil; i++ {
		var c *nbdtest.Client
		if _, err = v.create(fmt.Sprint("v", i), b.sizeBytes, job{}); err == nil {
			c, err = nbdtest.Dial("unix", v.socket, fmt.Sprint("v", i))
		}
		if err == nil {
			err = errors.Join(c.Write(nonZero(64<<10), 0, true), c.Close())
		}
	}
	if err != nil {
		return err
	}
	time.Sleep(time.Minute)
	after, err := v.memoryBytes("VmRSS")
	descriptors, listErr := os.ReadDir(fmt.Sprintf("/proc/%d/fd", v.cmd.Process.Pid))
	b.row(fmt.Sprintf("%d volumes, a minute after each was written and detached", someVolumes),
		fmt.Sprintf("%d descriptors in all; %s KiB of memory for each", len(descriptors), whole((after-before)/1024/someVolumes)))
	return errors.Join(err, listErr, v.stop())
}

func (b *bench) emptyVolumes() error {
	v, err := b.serve("empty")
	for i := 0; i < mostVolumes && err == nil; i++ {
		_, err = v.create(fmt.Sprint("v", i), b.sizeBytes, job{})
	}
	if err != nil {
		return err
	}
	v, ready, err := v.restart("empty")
	if err != nil {
		return err
	}
	listed, listErr := v.command("volume", "list")
	before, beforeErr := v.cpuSeconds()
	time.Sleep(time.Minute)
	after, afterErr := v.cpuSeconds()
	peak, peakErr := v.peakBytes()
	b.row(whole(mostVolumes)+" empty volumes", fmt.Sprintf("start %s; `volume list` %s; %.2f%% of a core in the next minute; peak memory %s",
		millis(ready), millis(listed), 100*(after-before)/60, mebibytes(peak)))
	return errors.Join(listErr, beforeErr, afterErr, peakErr, v.stop())
}

// cpuSeconds returns the user and system time that the process has had.
func (p *process) cpuSeconds() (float64, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	const userField = 11 // after the command's name
	var user, system float64
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	_, err = fmt.Sscan(string(fields[userField])+" "+string(fields[userField+1]), &user, &system)
	return (user + system) / ticksPerSecond, err
}
