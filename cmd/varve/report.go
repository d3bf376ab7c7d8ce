package main

import (
	"context"
	"encoding/json"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
)

// reporting makes cmd print what fetch returns: as JSON with --json, and
// otherwise as the lines that text gives, with their tabs aligned.
func reporting[T any](cmd *cobra.Command, fetch func(ctx context.Context, args []string) (T, error), text func(T) []string) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		result, err := fetch(cmd.Context(), args)
		if err != nil {
			return err
		}
		if !*asJSON {
			return printLines(cmd.OutOrStdout(), text(result))
		}
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	})
	return cmd
}

func printLines(w io.Writer, lines []string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, strings.Join(lines, "\n")+"\n"); err != nil {
		return err
	}
	return table.Flush()
}
