package main

import (
	"os/exec"
	"strings"
)

func measureIndex(b *bench) error { return goBenchmarks(b, "Index memory", "dirindex") }

func measureObjects(b *bench) error {
	return goBenchmarks(b, "Objects", "objstore", "internal/e2e")
}

// goBenchmarks runs packages' own benchmarks, and prints the figures that they report.
func goBenchmarks(b *bench, title string, packages ...string) error {
	b.table(title, "benchmark", "figures")
	for _, name := range packages {
		cmd := exec.CommandContext(b.ctx, "go", "test", "-run", "^$", "-bench", ".", module+"/"+name)
		cmd.Env = append(cmd.Environ(), "TMPDIR="+b.work)
		printed, err := output(cmd)
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(printed)) {
			if fields := strings.Split(line, "\t"); strings.HasPrefix(line, "Benchmark") && len(fields) > 2 {
				b.row(strings.TrimPrefix(strings.TrimSpace(fields[0]), "Benchmark"), strings.Join(strings.Fields(strings.Join(fields[2:], ", ")), " "))
			}
		}
	}
	return nil
}
