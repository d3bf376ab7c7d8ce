package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// fioGrace is how far a job may overrun its set time, and bounds a one-pass job.
const fioGrace = 30 * time.Minute

// measurement is what one server did in one run of a job.
type measurement struct {
	iops      float64 // reads and writes together
	p99Micros float64 // completion latency of the slower direction
}

func runFio(ctx context.Context, uri string, j job, opts options) (measurement, error) {
	args := append(strings.Fields("--name=job --ioengine=nbd --output-format=json "+j.fioOptions),
		"--uri="+uri, fmt.Sprintf("--size=%d", opts.sizeBytes))
	if !j.onePass {
		args = append(args, "--time_based", fmt.Sprintf("--runtime=%d", opts.seconds))
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(opts.seconds)*time.Second+fioGrace)
	defer cancel()
	report, err := output(exec.CommandContext(ctx, "fio", args...))
	if err != nil {
		return measurement{}, err
	}
	return parseFio(report)
}

// parseFio reads fio's JSON report of one job, which may follow lines of notices.
func parseFio(text []byte) (measurement, error) {
	type direction struct {
		IOPS       float64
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
	const p99 = "99.000000"
	m := measurement{
		iops:      j.Read.IOPS + j.Write.IOPS,
		p99Micros: max(j.Read.Completion.Percentile[p99], j.Write.Completion.Percentile[p99]) / 1000,
	}
	if m.iops == 0 {
		return measurement{}, errors.New("fio's job did no I/O")
	}
	return m, nil
}
