package cli

import (
	"context"
	"encoding/json"
	"io"
	"iter"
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
		return printJSON(cmd.OutOrStdout(), "", result, "", "\n")
	})
	return cmd
}

func printJSON(w io.Writer, before string, value any, indent, after string) error {
	encoded, err := json.MarshalIndent(value, indent, "  ")
	if err == nil {
		_, err = io.WriteString(w, before+indent+escapeControls(string(encoded))+after)
	}
	return err
}

// printJSONArray leaves the array open after an error, so that it cannot pass for whole.
func printJSONArray[T any](w io.Writer, items iter.Seq2[T, error]) error {
	before, end := "[\n", "[]\n"
	for item, err := range items {
		if err == nil {
			err = printJSON(w, before, item, "  ", "")
		}
		if err != nil {
			return err
		}
		before, end = ",\n", "\n]\n"
	}
	_, err := io.WriteString(w, end)
	return err
}

func printLines(w io.Writer, lines []string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, strings.Join(lines, "\n")+"\n"); err != nil {
		return err
	}
	return table.Flush()
}
