package main

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/internal/datafile"
)

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

func versionCommand() *cobra.Command {
	type versions struct {
		Version string `json:"version"`
		Format  int    `json:"format_version"`
		Go      string `json:"go_version"`
	}
	cmd := &cobra.Command{Use: "version", Short: "Print this program's version", Args: cobra.NoArgs}
	return reporting(cmd, func(context.Context, []string) (versions, error) {
		return versions{version(), datafile.Version, runtime.Version()}, nil
	}, func(v versions) string { return fmt.Sprintf("varve %s (format %d, %s)\n", v.Version, v.Format, v.Go) })
}
