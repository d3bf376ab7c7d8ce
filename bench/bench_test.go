package main

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/testenv"
)

func TestParseFio(t *testing.T) {
	got, err := parseFio([]byte(`fio: connected to NBD server
		{"jobs": [{"error": 0,
			"read":  {"iops": 100.5, "clat_ns": {"percentile": {"95.000000": 1000, "99.000000": 2000}}},
			"write": {"iops": 200,   "clat_ns": {"percentile": {"99.000000": 7500, "99.900000": 9000}}}}]}`))
	if want := (measurement{iops: 300.5, p99: 7.5e-6, p999: 9e-6}); err != nil || got != want {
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

func TestRatioIsTheMedianOfEachRoundsRatio(t *testing.T) {
	rounds := []round{
		{{iops: 100}, {iops: 50}, {iops: 10}},  // 2.0
		{{iops: 300}, {iops: 20}, {iops: 100}}, // 3.0, against the other peer
		{{iops: 200}, {iops: 400}, {iops: 30}}, // 0.5
	}
	for count, want := range map[int][]float64{3: {2, 50}, 2: {2.5, 35}} {
		if got := []float64{ratio(rounds[:count], 1, 2), iops(rounds[:count], 1)}; !slices.Equal(got, want) {
			t.Errorf("%d rounds: got %v, want %v", count, got, want)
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
	testenv.Long(t)
	if err := findTools(); err != nil {
		testenv.Unavailable(t, "%v", err)
	}
	dir, chart := t.TempDir(), t.TempDir()+"/chart.svg"
	opts, err := parseOptions([]string{"--suites=nbd,space,memory,reads", "--chart", chart, "--jobs=seq-fill,mixed-64k", "--size=8M", "--seconds=1", "--rounds=1", "--dir", dir})
	if err != nil {
		t.Fatal(err)
	}
	var table strings.Builder
	if err := run(t.Context(), opts, &table); err != nil {
		t.Fatal(err)
	}
	const figures = ` \|.*( [\d,]+ \|){3} \d+\.\d\dx .*\n`
	if drawn, err := os.ReadFile(chart); err != nil || !strings.Contains(string(drawn), "mixed-64k") || strings.Contains(string(drawn), "%!") {
		t.Errorf("the chart is %s, %v", drawn, err)
	}
	if !regexp.MustCompile(`Varve.*nbdkit.*qemu-nbd.*\n.*\n..seq-fill` + figures + `..mixed-64k` + figures).MatchString(table.String()) {
		t.Errorf("unexpected table:\n%s", &table)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
