package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/credentials"
)

// reporting makes cmd print what get returns: as JSON with --json, and otherwise
// as text makes it, with tabs between columns.
func reporting[T any](cmd *cobra.Command, get func(context.Context, []string) (T, error), text func(T) string) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		result, err := get(cmd.Context(), args)
		if err != nil {
			return err
		}
		if *asJSON {
			encoder := json.NewEncoder(os.Stdout)
			encoder.SetIndent("", "  ")
			return encoder.Encode(result)
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		_, err = io.WriteString(table, text(result))
		return errors.Join(err, table.Flush())
	})
	return cmd
}

// remote gives call a client of the server that the environment names.
func remote[T any](call func(context.Context, *client.Client, []string) (T, error)) func(context.Context, []string) (T, error) {
	return func(ctx context.Context, args []string) (result T, err error) {
		keys, _, err := credentials.Load(false)
		if err != nil {
			return result, err
		}
		address := cmp.Or(os.Getenv("VARVE_URL"), "http://"+defaultHTTP)
		c, err := client.New(client.Config{URL: address, AccessKey: keys.AccessKey, SecretKey: keys.SecretKey})
		if err != nil {
			return result, fmt.Errorf("VARVE_URL: %w", err)
		}
		result, err = call(ctx, c, args)
		if unreachable, ok := errors.AsType[*url.Error](err); ok {
			err = fmt.Errorf("no answer from %s (%w): start it with 'varve serve', or set VARVE_URL", address, unreachable.Err)
		}
		return result, err
	}
}
