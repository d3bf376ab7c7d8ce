package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

type progressFunc = func(doneBytes, totalBytes int64)

// Offline work prints its findings, which a log would only repeat.
var (
	offlineVolumes = volume.Options{Logger: slog.New(slog.DiscardHandler)}
	offlineBuckets = objstore.Options{Logger: offlineVolumes.Logger}
)

// reportOrFail is like reporting, but after it has printed the result, the command fails with the
// complaint unless sound accepts that result.
func reportOrFail[T any](cmd *cobra.Command, fetch func(context.Context, []string) (T, error), text func(T) []string, sound func(T) bool, complaint string) *cobra.Command {
	var result T
	report := reporting(cmd, func(ctx context.Context, args []string) (_ T, err error) {
		result, err = fetch(ctx, args)
		return result, err
	}, text).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := report(cmd, args); err != nil || sound(result) {
			return err
		}
		return failure{errors.New(complaint)}
	}
	return cmd
}

// checkCommand makes cmd run online, which asks the server, or offline if --store is given. The
// advice is added to the error if there is damage.
func checkCommand(cmd *cobra.Command, advice string,
	online func(ctx context.Context, c *client.Client, args []string, progress progressFunc) (client.Check, error),
	offline func(ctx context.Context, store string, args []string, progress progressFunc) (client.Check, error),
) *cobra.Command {
	store := cmd.Flags().String("store", "", "check this `DIR` or hdfs:// URL with no server, changing nothing")
	return reportOrFail(cmd, func(ctx context.Context, args []string) (client.Check, error) {
		bar := newProgress(cmd, "Checking")
		defer bar.end()
		if cmd.Flags().Changed("store") {
			return offline(ctx, *store, args, bar.set)
		}
		return remoteChecked(func(ctx context.Context, c *client.Client, args []string) (client.Check, error) {
			return online(ctx, c, args, bar.set)
		})(ctx, args)
	}, func(c client.Check) []string {
		return append(findings(c), fmt.Sprintf("Checked %s: %s.", bytesize.Format(c.CheckedBytes), checkSummary(c)))
	}, client.Check.OK, "data is damaged: "+advice)
}

const checkShort = "Verify every stored byte, and name what is damaged"

func volumeCheckCommand() *cobra.Command {
	return checkCommand(&cobra.Command{Use: "check NAME", Short: checkShort, Args: arguments(volumeArgument)},
		"overwrite those ranges or restore a backup; if files are lost, see 'varve volume salvage'",
		func(ctx context.Context, c *client.Client, args []string, progress progressFunc) (client.Check, error) {
			return c.CheckVolume(ctx, args[0], progress)
		},
		func(ctx context.Context, store string, args []string, progress progressFunc) (client.Check, error) {
			report, err := volume.CheckStore(ctx, store, args[0], offlineVolumes, progress)
			return admin.DescribeCheck(report), err
		})
}

func bucketCheckCommand() *cobra.Command {
	return checkCommand(&cobra.Command{Use: "check NAME", Short: checkShort, Args: arguments(bucketArgument)},
		"put those objects again or delete them; if files are lost, see 'varve bucket salvage'",
		func(ctx context.Context, c *client.Client, args []string, progress progressFunc) (client.Check, error) {
			return c.CheckBucket(ctx, args[0], progress)
		},
		func(ctx context.Context, store string, args []string, progress progressFunc) (client.Check, error) {
			report, err := objstore.CheckStore(ctx, store, args[0], offlineBuckets, progress)
			return admin.DescribeBucketCheck(report), err
		})
}

func userCheckCommand() *cobra.Command {
	return checkCommand(&cobra.Command{Use: "check", Short: "Verify the stored list of users", Args: noArguments},
		"stop the servers, and replace the store's directory users from a backup, or move it away and add the users again",
		func(ctx context.Context, c *client.Client, _ []string, _ progressFunc) (client.Check, error) {
			return c.CheckUsers(ctx)
		},
		func(_ context.Context, store string, _ []string, _ progressFunc) (client.Check, error) {
			report, err := users.CheckStore(store)
			return admin.DescribeUsersCheck(report), err
		})
}

func checkSummary(c client.Check) string {
	if c.OK() {
		return "all data is sound"
	}
	return "data is damaged"
}

func findings(c client.Check) (lines []string) {
	for _, d := range c.Damaged {
		if len(d.Ranges) == 0 {
			lines = append(lines, "Damaged: "+escapeControls(d.Name))
		}
		for _, r := range d.Ranges {
			lines = append(lines, fmt.Sprintf("Damaged: %s, %d bytes at offset %d", d.Name, r.LengthBytes, r.OffsetBytes))
		}
	}
	for _, lost := range c.Lost {
		lines = append(lines, "Lost: "+lost)
	}
	for _, flaw := range c.Flaws {
		lines = append(lines, "Harmless, and mended by a server: "+flaw)
	}
	return lines
}
