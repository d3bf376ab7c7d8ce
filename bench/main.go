// Bench runs the same fio jobs against Varve, nbdkit's file plugin and qemu-nbd
// on qcow2, and prints Varve's IOPS as a multiple of the faster peer's.
//
//	go run ./bench [--jobs rand-read,rand-write] [--seconds 4] [--rounds 3] [--dir DIR]
//
// It builds Varve from this checkout. All three servers have default settings,
// a Unix socket and a new image in one directory. They take turns within each
// round, and the ratio is the median of the rounds' ratios, so that a machine
// whose speed drifts favours none of them.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/internal/bytesize"
)

type options struct {
	jobs            []job
	seconds, rounds int
	sizeBytes       int64
	dir             string
}

func main() {
	opts, err := parseOptions(os.Args[1:])
	if errors.Is(err, pflag.ErrHelp) {
		return
	}
	status := 2
	if err == nil {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		status, err = 1, run(ctx, opts, os.Stdout)
		stop()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(status)
	}
}

func parseOptions(args []string) (opts options, err error) {
	flags := pflag.NewFlagSet("go run ./bench", pflag.ContinueOnError)
	names := flags.StringSlice("jobs", jobNames(), "the jobs to run")
	size := flags.String("size", "2G", "the size of each server's image")
	flags.IntVar(&opts.seconds, "seconds", 4, "how long a timed job runs")
	flags.IntVar(&opts.rounds, "rounds", 3, "how often each server runs each job")
	flags.StringVar(&opts.dir, "dir", os.TempDir(), "a directory on the disk to measure; all jobs together need about 25 GiB")
	if err := flags.Parse(args); err != nil {
		return opts, err
	}
	if flags.NArg() > 0 {
		return opts, fmt.Errorf("unexpected argument %q: separate job names with commas", flags.Arg(0))
	}
	if opts.seconds < 1 || opts.rounds < 1 {
		return opts, errors.New("--seconds and --rounds must be at least 1")
	}
	if opts.sizeBytes, err = bytesize.Parse(*size); err != nil {
		return opts, err
	}
	if opts.sizeBytes < largestRequestBytes || opts.sizeBytes%largestRequestBytes != 0 {
		return opts, fmt.Errorf("--size %s does not suit the jobs: use a whole number of MiB", *size)
	}
	opts.jobs, err = selectJobs(*names)
	return opts, err
}

func findTools() error {
	var missing []string
	for _, tool := range []string{"fio", "nbdkit", "qemu-img", "qemu-nbd"} {
		if _, err := exec.LookPath(tool); err != nil {
			missing = append(missing, tool)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("cannot find %s: on Debian, install fio, nbdkit and qemu-utils", strings.Join(missing, ", "))
	}
	return nil
}

func run(ctx context.Context, opts options, out io.Writer) (err error) {
	if err := findTools(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(opts.dir, "varve-bench")
	if err != nil {
		return fmt.Errorf("%w: give --dir a directory that you can write to", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	servers, err := startServers(ctx, dir, opts.sizeBytes)
	defer func() { err = errors.Join(err, stopServers(servers)) }()
	if err != nil {
		return err
	}

	// Always fill: reads of holes would measure nothing.
	filled, err := runRounds(ctx, servers, fill, 1, opts)
	if err != nil {
		return err
	}
	if _, err := io.WriteString(out, header(servers)); err != nil {
		return err
	}
	for _, j := range opts.jobs {
		rounds := filled // an image is empty only once
		if j != fill {
			if rounds, err = runRounds(ctx, servers, j, opts.rounds, opts); err != nil {
				return err
			}
		}
		if _, err := io.WriteString(out, row(j.name, rounds)); err != nil {
			return err
		}
	}
	return nil
}

func runRounds(ctx context.Context, servers []*server, j job, count int, opts options) ([]round, error) {
	rounds := make([]round, count)
	for i := range rounds {
		for _, s := range servers {
			syscall.Sync() // keeps one server's writeback out of the next one's turn
			m, err := runFio(ctx, s.uri, j, opts)
			if err != nil {
				return nil, fmt.Errorf("%s on %s: %w", j.name, s.name, err)
			}
			rounds[i] = append(rounds[i], m)
		}
	}
	return rounds, nil
}
