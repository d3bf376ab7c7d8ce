package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
)

func snapshotCommand() *cobra.Command {
	return group("snapshot", "Take, compare, restore, clone and back up snapshots",
		snapshotCreateCommand(), snapshotListCommand(), snapshotDiffCommand(), snapshotRestoreCommand(), snapshotCloneCommand(),
		snapshotSendCommand(), snapshotReceiveCommand(), snapshotDeleteCommand())
}

func snapshotCreateCommand() *cobra.Command {
	var at timeFlag
	cmd := &cobra.Command{Use: "create NAME@SNAP", Short: "Take a snapshot, which copies no data", Args: arguments(snapshotArgument)}
	cmd.Flags().Var(&at, "at", "rewind to a time in the volume's history, such as 2026-12-18T09:30:00Z, or an age such as 10m")
	return reporting(cmd,
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Snapshot, error) {
			name, snap, _ := strings.Cut(args[0], "@")
			return c.CreateSnapshot(ctx, name, client.SnapshotSpec{Name: snap, At: at.time, AgeMilliseconds: at.ageMilliseconds})
		}),
		func(s client.Snapshot) []string {
			return []string{fmt.Sprintf("Created snapshot %s, as of %s.", s.Name, s.Time.Format(time.RFC3339))}
		})
}

func snapshotListCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "list NAME", Short: "List a volume's snapshots, and what deleting each would free", Args: arguments(volumeArgument)},
		remote(func(ctx context.Context, c *client.Client, args []string) ([]client.Snapshot, error) {
			return c.Snapshots(ctx, args[0])
		}),
		func(snapshots []client.Snapshot) []string {
			if len(snapshots) == 0 {
				return []string{"No snapshots yet. Take one with: varve snapshot create NAME@SNAP"}
			}
			lines := []string{"NAME\tTIME\tSIZE\tDELETING FREES"}
			for _, s := range snapshots {
				lines = append(lines, strings.Join([]string{s.Name, s.Time.Format(time.RFC3339), bytesize.Format(s.SizeBytes), bytesize.Format(s.UniqueBytes)}, "\t"))
			}
			return lines
		})
}

func snapshotDiffCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "diff NAME@OLD NAME@NEW", Short: "List the ranges that changed between two snapshots", Args: arguments(snapshotArgument, snapshotArgument),
	},
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Diff, error) {
			return c.DiffSnapshots(ctx, args[0], args[1])
		}),
		func(diff client.Diff) []string {
			if len(diff.Changes) == 0 {
				return []string{"No changes."}
			}
			lines := []string{"OFFSET\tLENGTH\tNOW"}
			for _, c := range diff.Changes {
				now := "data"
				if c.Zero {
					now = "zeros"
				}
				lines = append(lines, fmt.Sprintf("%d\t%d\t%s", c.OffsetBytes, c.LengthBytes, now))
			}
			return lines
		})
}

func snapshotRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore NAME@SNAP", Short: "Give a volume a snapshot's content and size; all snapshots stay", Args: arguments(snapshotArgument),
	}
	force := cmd.Flags().Bool("force", false, "disconnect the volume's clients")
	return reporting(cmd,
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
			return c.RestoreSnapshot(ctx, args[0], client.RestoreOptions{Force: *force})
		}),
		func(v client.Volume) []string { return []string{"Restored volume " + v.Name + "."} })
}

func snapshotCloneCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "clone NAME@SNAP NEW", Short: "Make a volume that starts as a snapshot is, copying no data", Args: arguments(snapshotArgument, volumeArgument),
	},
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Cloned, error) {
			return c.CloneSnapshot(ctx, args[0], client.CloneSpec{Name: args[1]})
		}),
		func(c client.Cloned) []string {
			return []string{fmt.Sprintf("Created volume %s from %s.", c.Name, c.Origin)}
		})
}

func snapshotDeleteCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "delete NAME@SNAP", Short: "Delete a snapshot, for good; its clones stay whole", Args: arguments(snapshotArgument)},
		remote(func(ctx context.Context, c *client.Client, args []string) (deletion, error) {
			return deletion{args[0]}, c.DeleteSnapshot(ctx, args[0])
		}),
		func(d deletion) []string { return []string{"Deleted snapshot " + d.Deleted + "."} })
}
