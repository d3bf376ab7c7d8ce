package cli

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/admin"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/image"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

// salvaged is what salvage prints.
type salvaged struct {
	File       string          `json:"file"`
	SavedBytes int64           `json:"saved_bytes"`
	Damaged    []client.Damage `json:"damaged"`
	Lost       []string        `json:"lost"`
}

func (s salvaged) check() client.Check { return client.Check{Damaged: s.Damaged, Lost: s.Lost} }

// salvageCommand returns a command in which save writes a new file or a stream, from start to end.
// CheckedBytes in the result of save is how much was saved.
func salvageCommand(use, short string, what argument, save func(ctx context.Context, store, name string, to io.Writer, progress progressFunc) (client.Check, error)) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: arguments(what, fileArgument)}
	store := cmd.Flags().String("store", "./varve-data", "the `DIR` or hdfs:// URL to read, with no server; it is not changed")
	var stream *os.File
	cmd.PreRunE = func(cmd *cobra.Command, args []string) (err error) {
		stream, err = binaryOutputStream(cmd, args[1])
		return err
	}
	return reportOrFail(cmd, func(ctx context.Context, args []string) (_ salvaged, err error) {
		file := stream
		if stream == nil {
			if file, err = os.OpenFile(args[1], os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
				return salvaged{}, fmt.Errorf("%w; name a new file in a directory that you can write to", err)
			}
		}
		bar := newProgress(cmd, "Salvaging")
		defer bar.end()
		result, err := save(ctx, *store, args[0], file, bar.set)
		if stream == nil {
			if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
				err = errors.Join(err, os.Remove(args[1]))
			}
		}
		return salvaged{args[1], result.CheckedBytes, result.Damaged, result.Lost}, err
	}, func(s salvaged) []string {
		return append(findings(s.check()), "Saved "+bytesize.Format(s.SavedBytes)+".")
	}, func(s salvaged) bool { return s.check().OK() }, "the file lacks what is named above, and may have older data where changes are lost")
}

func volumeSalvageCommand() *cobra.Command {
	return salvageCommand("salvage NAME[@SNAP] FILE", "Copy what can be read of a damaged volume to a new raw image, or - for standard output", diskArgument,
		func(ctx context.Context, store, name string, to io.Writer, progress progressFunc) (client.Check, error) {
			raw := image.NewStream(ctx, to)
			saved, err := volume.Salvage(ctx, store, name, offlineVolumes, raw, progress)
			if err == nil {
				err = raw.Extend(saved.SizeBytes)
			}
			report := volume.Report{CheckedBytes: saved.CopiedBytes, Lost: saved.Lost}
			if len(saved.Damaged) > 0 {
				report.Damaged = []volume.Damage{{Name: name, Ranges: saved.Damaged}}
			}
			return admin.DescribeCheck(report), err
		})
}

func bucketSalvageCommand() *cobra.Command {
	return salvageCommand("salvage NAME FILE", "Copy the readable objects of a damaged bucket to a new tar archive, or - for standard output", bucketArgument,
		func(ctx context.Context, store, name string, to io.Writer, _ progressFunc) (client.Check, error) {
			archive := tar.NewWriter(to)
			saved, err := objstore.Salvage(ctx, store, name, offlineBuckets, func(o objstore.SalvagedObject, content io.Reader) error {
				folder, path := "objects", o.Key
				if o.Uncertain {
					folder = "uncertain"
				}
				if !fs.ValidPath(path) || path == "." { // no key may lead out of its folder
					folder, path = folder+"-escaped", "%"+url.PathEscape(path)
				}
				err := archive.WriteHeader(&tar.Header{Name: folder + "/" + path, Size: o.Size, Mode: 0o600})
				if err == nil {
					_, err = io.Copy(archive, content)
				}
				return err
			})
			report := objstore.Report{CheckedBytes: saved.Bytes, Damages: saved.Damages, Lost: saved.Lost}
			if err == nil { // an archive with no end cannot pass for whole
				err = archive.Close()
			}
			return admin.DescribeBucketCheck(report), err
		})
}

func bucketDiscardCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "discard NAME", Short: "Delete a bucket that is too damaged to open, as the administrator", Args: arguments(bucketArgument)},
		remote(func(ctx context.Context, c *client.Client, args []string) (deletion, error) {
			return deletion{args[0]}, c.DiscardBucket(ctx, args[0])
		}),
		func(d deletion) []string { return []string{"Deleted bucket " + d.Deleted + "."} })
}
