package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// fioGrace is how far a job may overrun its set time, and bounds a one-pass job.
const fioGrace = 30 * time.Minute

// export is an NBD export that fio can run on.
type export struct {
	uri       string
	sizeBytes int64
}

// measurement is what one server did in one run of a job.
type measurement struct {
	iops, bytesPerSecond float64 // reads and writes together
	p99, p999            float64 // completion latency of the slower direction, in seconds
}

func (b *bench) fio(t export, j job) (measurement, error) {
	syscall.Sync() // keeps one job's writeback out of the next
	return b.fioNow(t, j)
}

func (b *bench) fioNow(t export, j job) (measurement, error) {
	args := []string{"--name=job", "--ioengine=nbd", "--output-format=json", "--uri=" + t.uri, fmt.Sprintf("--size=%d", t.sizeBytes)}
	if !j.onePass {
		args = append(args, "--time_based", fmt.Sprintf("--runtime=%d", b.seconds))
	}
	ctx, cancel := context.WithTimeout(b.ctx, time.Duration(b.seconds)*time.Second+fioGrace)
	defer cancel()
	cmd := exec.CommandContext(ctx, "fio", append(args, strings.Fields(j.fioOptions)...)...)
	cmd.Dir = b.work
	report, err := output(cmd)
	if err != nil {
		return measurement{}, err
	}
	return parseFio(report)
}

// round has a measurement for each export of a comparison.
type round []measurement

// interleave runs a job on each export, count times over, so that a machine whose speed
// drifts favours none.
func (b *bench) interleave(exports []export, j job, count int) ([]round, error) {
	rounds := make([]round, count)
	for i := range rounds {
		for _, t := range exports {
			m, err := b.fio(t, j)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", j.name, err)
			}
			rounds[i] = append(rounds[i], m)
		}
	}
	return rounds, nil
}

func iops(rounds []round, i int) float64 {
	return median(rounds, func(r round) float64 { return r[i].iops })
}

// ratio is the median of the first export's IOPS as a multiple of the fastest of others.
func ratio(rounds []round, others ...int) float64 {
	return median(rounds, func(r round) float64 {
		fastest := 0.0
		for _, i := range others {
			fastest = max(fastest, r[i].iops)
		}
		return r[0].iops / fastest
	})
}

// parseFio reads fio's JSON report of one job, which may follow lines of notices.
func parseFio(text []byte) (measurement, error) {
	type direction struct {
		IOPS       float64
		Bytes      float64                                 `json:"bw_bytes"`
		Completion struct{ Percentile map[string]float64 } `json:"clat_ns"`
	}
	var report struct {
		Jobs []struct {
			Error       int
			Read, Write direction
		}
	}
	start := max(bytes.IndexByte(text, '{'), 0)
	if err := json.Unmarshal(text[start:], &report); err != nil {
		return measurement{}, fmt.Errorf("fio's report is not JSON: %w: %.200q", err, text)
	}
	if len(report.Jobs) != 1 {
		return measurement{}, fmt.Errorf("fio reported %d jobs, not one", len(report.Jobs))
	}
	j := report.Jobs[0]
	if j.Error != 0 {
		return measurement{}, fmt.Errorf("fio's job failed with error %d", j.Error)
	}
	latency := func(percentile string) float64 {
		return max(j.Read.Completion.Percentile[percentile], j.Write.Completion.Percentile[percentile]) / 1e9
	}
	m := measurement{j.Read.IOPS + j.Write.IOPS, j.Read.Bytes + j.Write.Bytes, latency("99.000000"), latency("99.900000")}
	if m.iops == 0 {
		return measurement{}, errors.New("fio's job did no I/O")
	}
	return m, nil
}
