package cli

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/volume"
)

var bucketArgument = argument{"bucket name", notEmpty("bucket name")}

func bucketCommand() *cobra.Command {
	return group("bucket", "Create, list, check and delete buckets",
		bucketCreateCommand(), bucketListCommand(), bucketCompactCommand(), bucketCheckCommand(), bucketSalvageCommand(), bucketDeleteCommand(), bucketDiscardCommand())
}

func bucketCreateCommand() *cobra.Command {
	var spec client.BucketSpec
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Create a bucket, which is private to you", Args: arguments(bucketArgument),
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("replicas") && (spec.Replicas < 1 || spec.Replicas > volume.MaxReplicas) {
				return fmt.Errorf("invalid --replicas %d: use 1 to %d", spec.Replicas, volume.MaxReplicas)
			}
			return nil
		},
	}
	cmd.Flags().IntVar(&spec.Replicas, "replicas", 0, "keep `N` copies on HDFS (default: the cluster's number)")
	cmd.Flags().BoolVar(&spec.ContentAddressed, "content-addressed", false, "accept only keys that are the SHA-256 of their content")
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (client.Bucket, error) {
			spec.Name = args[0]
			return c.CreateBucket(ctx, spec)
		}),
		func(b client.Bucket) []string { return []string{"Created bucket " + b.Name + "."} })
}

func bucketListCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "list", Short: "List your buckets, or all of them as the administrator", Args: noArguments},
		remote(func(ctx context.Context, c *client.Client, _ []string) ([]client.Bucket, error) {
			return c.Buckets(ctx)
		}), bucketTable)
}

func bucketTable(buckets []client.Bucket) []string {
	if len(buckets) == 0 {
		return []string{"No buckets yet. Create one with: varve bucket create NAME"}
	}
	spread := slices.ContainsFunc(buckets, func(b client.Bucket) bool { return b.Server != buckets[0].Server || b.Server == "" })
	lines, problems := []string{"BUCKET\tOWNER\tOBJECTS\tLIVE\tSTORED"}, []string{}
	if spread {
		lines[0] += "\tSERVER"
	}
	for _, b := range buckets {
		objects, server := strconv.FormatInt(b.Objects, 10), b.Server
		if server == "" {
			objects, server = "unknown", "none"
		}
		line := fmt.Sprintf("%s\t%s\t%s\t%s\t%s", b.Name, b.Owner, objects, bytesize.Format(b.LiveBytes), bytesize.Format(b.StoredBytes))
		if spread {
			line += "\t" + server
		}
		lines = append(lines, line)
		if b.Error != "" {
			problems = append(problems, "Error: "+b.Error)
		}
	}
	return append(lines, problems...)
}

func bucketCompactCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "compact NAME", Short: "Give back all of a bucket's dead space now", Args: arguments(bucketArgument)}
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (client.Bucket, error) {
			bar := newProgress(cmd, "Compacting")
			defer bar.end()
			return c.CompactBucket(ctx, args[0], bar.set)
		}),
		func(b client.Bucket) []string {
			return []string{fmt.Sprintf("Compacted bucket %s: it stores %s.", b.Name, bytesize.Format(b.StoredBytes))}
		})
}

func bucketDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete NAME", Short: "Delete an empty bucket, or with --recursive a full one", Args: arguments(bucketArgument)}
	recursive := cmd.Flags().BoolP("recursive", "r", false, "first delete all its objects and their versions, for good")
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (deletion, error) {
			if *recursive {
				// A grant may let the caller empty a bucket that only its owner can delete.
				if _, err := c.Bucket(ctx, args[0]); err != nil {
					return deletion{}, err
				}
				if err := c.EmptyBucket(ctx, args[0]); err != nil {
					return deletion{}, err
				}
			}
			err := c.DeleteBucket(ctx, args[0])
			if refused(err, client.CodeNotEmpty) && !*recursive {
				err = fmt.Errorf("%w, or add --recursive", err)
			}
			return deletion{args[0]}, err
		}),
		func(d deletion) []string { return []string{"Deleted bucket " + d.Deleted + "."} })
}
