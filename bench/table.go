package main

import (
	"fmt"
	"slices"
)

// round has a measurement for each server, Varve's first.
type round []measurement

// ratio is Varve's IOPS as a multiple of the faster peer's.
func (r round) ratio() float64 {
	fastest := 0.0
	for _, peer := range r[1:] {
		fastest = max(fastest, peer.iops)
	}
	return r[0].iops / fastest
}

func median(rounds []round, value func(round) float64) float64 {
	var values []float64
	for _, r := range rounds {
		values = append(values, value(r))
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// The columns have fixed widths so that each row can be printed when it is known.

func header(servers []*server) string {
	line := fmt.Sprintf("%-18s", "job")
	for _, s := range servers {
		line += fmt.Sprintf(" %14s %8s", s.name+" IOPS", "p99 us")
	}
	return line + "    ratio\n"
}

func row(name string, rounds []round) string {
	line := fmt.Sprintf("%-18s", name)
	for i := range rounds[0] {
		line += fmt.Sprintf(" %14.0f %8.0f",
			median(rounds, func(r round) float64 { return r[i].iops }),
			median(rounds, func(r round) float64 { return r[i].p99Micros }))
	}
	return line + fmt.Sprintf(" %7.2fx\n", median(rounds, round.ratio))
}
