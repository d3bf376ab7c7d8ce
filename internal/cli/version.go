package cli

import (
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// versionOf returns release if it is set, and otherwise the tag or commit that the go command recorded.
func versionOf(release string) string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func versionCommand(version string) *cobra.Command {
	type build struct {
		Version  string `json:"version"`
		Go       string `json:"go"`
		Platform string `json:"platform"`
	}
	return reporting(&cobra.Command{Use: "version", Short: "Show this program's version", Args: noArguments},
		func(context.Context, []string) (build, error) {
			return build{version, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}, nil
		},
		func(b build) []string { return []string{"varve " + b.Version + " " + b.Go + " " + b.Platform} })
}
