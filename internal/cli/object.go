package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
)

var (
	objectArgument = argument{"BUCKET/KEY", notEmpty("BUCKET/KEY")}
	fileArgument   = argument{"file", notEmpty("file name")}
)

func objectCommand() *cobra.Command {
	return group("object", "Put, get, list and delete objects", objectPutCommand(), objectGetCommand(), objectListCommand(), objectDeleteCommand())
}

// recursiveFlag adds --recursive to a command that otherwise needs a key.
func recursiveFlag(cmd *cobra.Command, usage string) *bool {
	recursive := cmd.Flags().BoolP("recursive", "r", false, usage)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if _, key, _ := strings.Cut(args[0], "/"); key == "" && !*recursive {
			return fmt.Errorf("missing key in %q: write BUCKET/KEY, or add --recursive for the whole bucket", args[0])
		} else if *recursive && len(args) > 1 && args[1] == standardStream {
			return errors.New("--recursive needs a folder: name one instead of -")
		}
		return nil
	}
	return recursive
}

// folderPrefix ends a prefix with a slash, so that photos does not take in photos-old.
func folderPrefix(key string) string {
	if key == "" || strings.HasSuffix(key, "/") {
		return key
	}
	return key + "/"
}

func countObjects(n int64) string {
	if n == 1 {
		return "1 object"
	}
	return fmt.Sprintf("%d objects", n)
}

func objectListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list BUCKET[/PREFIX]", Short: "List the objects whose keys start with a prefix", Args: arguments(bucketArgument)}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		// A listing may not fit in memory, so it is printed as it comes.
		out := bufio.NewWriter(cmd.OutOrStdout())
		_, err := remoteChecked(func(ctx context.Context, c *client.Client, args []string) (any, error) {
			bucket, prefix, _ := strings.Cut(args[0], "/")
			if *asJSON {
				return nil, printJSONArray(out, c.Objects(ctx, bucket, prefix))
			}
			return nil, printObjects(out, c.Objects(ctx, bucket, prefix))
		})(cmd.Context(), args)
		return errors.Join(err, out.Flush())
	})
	return cmd
}

func printObjects(w io.Writer, objects iter.Seq2[client.Object, error]) error {
	const row = "%-20s  %10s  %s\n"
	heading := fmt.Sprintf(row, "MODIFIED", "SIZE", "KEY")
	for o, err := range objects {
		if err == nil {
			_, err = fmt.Fprintf(w, "%s"+row, heading, o.Modified.UTC().Format(time.RFC3339), bytesize.Format(o.SizeBytes), printable(o.Key))
		}
		if err != nil {
			return err
		}
		heading = ""
	}
	if heading == "" {
		return nil
	}
	return printLines(w, []string{"No objects."})
}

func objectDeleteCommand() *cobra.Command {
	type objectDeletion struct {
		deletion
		Objects int64 `json:"objects"`
	}
	cmd := &cobra.Command{Use: "delete BUCKET/KEY", Short: "Delete an object, or with --recursive a folder of them", Args: arguments(objectArgument)}
	recursive := recursiveFlag(cmd, "delete every object under KEY/, or in the bucket if there is no KEY")
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (objectDeletion, error) {
			bucket, key, _ := strings.Cut(args[0], "/")
			if *recursive {
				n, err := c.DeleteObjects(ctx, bucket, folderPrefix(key))
				return objectDeletion{deletion{bucket + "/" + folderPrefix(key)}, n}, err
			}
			// S3 reports success for a mistyped key. Other errors are left to the delete,
			// which needs no right to read.
			_, err := c.Object(ctx, bucket, key)
			if refused(err, client.CodeNotFound) {
				return objectDeletion{}, fmt.Errorf("%w, or add --recursive for a folder", err)
			}
			return objectDeletion{deletion{args[0]}, 1}, c.DeleteObject(ctx, bucket, key)
		}),
		func(d objectDeletion) []string {
			return []string{fmt.Sprintf("Deleted %s: %s.", printable(d.Deleted), countObjects(d.Objects))}
		})
}
