package main

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestParseFio(t *testing.T) {
	got, err := parseFio([]byte(`fio: connected to NBD server
		{"jobs": [{"error": 0,
			"read":  {"iops": 100.5, "clat_ns": {"percentile": {"95.000000": 1000, "99.000000": 2000}}},
			"write": {"iops": 200,   "clat_ns": {"percentile": {"99.000000": 7500, "99.900000": 9000}}}}]}`))
	if want := (measurement{iops: 300.5, p99Micros: 7.5}); err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestParseFioRefusesWhatIsNoMeasurement(t *testing.T) {
	for report, want := range map[string]string{
		`fio: engine nbd not loadable`: "not loadable",
		`{"jobs": [`:                   "not JSON",
		`{"jobs": []}`:                 "0 jobs",
		`{"jobs": [{}]}`:               "no I/O",
		`{"jobs": [{"error": 28, "write": {"iops": 5}}]}`: "error 28",
	} {
		if _, err := parseFio([]byte(report)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", report, err, want)
		}
	}
}

func TestRowTakesTheMedianOfEachRoundsRatio(t *testing.T) {
	rounds := []round{
		{{100, 1}, {50, 4}, {10, 7}},  // 2.0
		{{300, 2}, {20, 5}, {100, 8}}, // 3.0, against the other peer
		{{200, 3}, {400, 6}, {30, 9}}, // 0.5
	}
	for count, want := range map[int]string{3: "job 200 2 50 5 30 8 2.00x", 2: "job 200 2 35 4 55 8 2.50x"} {
		if got := strings.Fields(row("job", rounds[:count])); !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%d rounds: got %v, want %s", count, got, want)
		}
	}
}

func TestBadOptionsAreExplained(t *testing.T) {
	for args, want := range map[string]string{
		"--jobs rand-reed":            "choose from seq-fill",
		"--jobs=":                     "choose from seq-fill",
		"--jobs rand-read rand-write": "commas",
		"--rounds 0":                  "at least 1",
		"--seconds 0":                 "at least 1",
		"--size 1500K":                "whole number of MiB",
	} {
		if _, err := parseOptions(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", args, err, want)
		}
	}
}

// The figures of so small a run mean nothing; this keeps the benchmark runnable.
func TestRunPrintsATableAndCleansUp(t *testing.T) {
	if err := findTools(); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip(err)
	}
	dir := t.TempDir()
	opts, err := parseOptions([]string{"--jobs=seq-fill,mixed-64k", "--size=8M", "--seconds=1", "--rounds=1", "--dir", dir})
	if err != nil {
		t.Fatal(err)
	}
	var table strings.Builder
	if err := run(t.Context(), opts, &table); err != nil {
		t.Fatal(err)
	}
	const figures = `( +\d+){6} +\d+\.\d\dx\n`
	if !regexp.MustCompile(`^job .*varve.*nbdkit.*qemu-nbd.*\nseq-fill` + figures + `mixed-64k` + figures + `$`).MatchString(table.String()) {
		t.Errorf("unexpected table:\n%s", &table)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
