package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/image"
)

// diskArgument is NAME or NAME@SNAP.
var diskArgument = argument{"volume name", func(text string) error {
	if strings.Contains(text, "@") {
		return snapshotArgument.check(text)
	}
	return volumeArgument.check(text)
}}

// formatFlag is an image's format.
type formatFlag struct{ format *image.Format }

func (formatFlag) Type() string { return "FORMAT" }

func (f formatFlag) String() string { return f.format.String() }

func (f formatFlag) Set(text string) (err error) {
	*f.format, err = image.ParseFormat(text)
	return err
}

// copiedImage is what import and export print.
type copiedImage struct {
	Name      string `json:"name"`
	File      string `json:"file"`
	Format    string `json:"format"`
	SizeBytes int64  `json:"size_bytes"`
	// DataBytes is the size of the blocks that are not zeros.
	DataBytes int64 `json:"data_bytes"`
}

func (c copiedImage) line(verb, from, to string) []string {
	return []string{fmt.Sprintf("%s %s to %s: a %s disk of %s, with %s of data.",
		verb, printable(from), printable(to), c.Format, bytesize.Format(c.SizeBytes), bytesize.Format(c.DataBytes))}
}

// imageWork gives work a progress bar, and time to clean up after the first signal.
func imageWork(cmd *cobra.Command, what string,
	work func(ctx context.Context, c *client.Client, name, path string, progress image.Progress) (copiedImage, error),
) func(context.Context, []string) (copiedImage, error) {
	return remote(func(ctx context.Context, c *client.Client, args []string) (copiedImage, error) {
		ctx, stop := interruptible(ctx)
		defer stop()
		bar := newProgress(cmd, what)
		defer bar.end()
		result, err := work(ctx, c, args[0], args[1], bar.set)
		if err != nil && ctx.Err() != nil {
			err = errors.New("interrupted: run the command again")
		}
		result.Name, result.File = args[0], args[1]
		return result, err
	})
}

func volumeImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import NAME FILE",
		Short: "Make a volume from a disk image, a block device or - for standard input",
		Args:  arguments(volumeArgument, fileArgument),
	}
	var options image.SourceOptions
	cmd.Flags().Var(formatFlag{&options.Format}, "format", "raw, qcow2, vmdk, vdi, vhd, vhdx and others (default: from the content)")
	cmd.Flags().Var((*sizeFlag)(&options.SizeBytes), "size", "the exact size of a raw image in a pipe")
	cmd.Flags().BoolVar(&options.FollowReferences, "follow-references", false, "read the backing, data and extent files that a trusted image names")
	return reporting(cmd,
		imageWork(cmd, "Importing", func(ctx context.Context, c *client.Client, name, path string, progress image.Progress) (copiedImage, error) {
			file, err := openInput(path)
			if err != nil {
				return copiedImage{}, fmt.Errorf("%w: name an image file that you can read", err)
			}
			defer func() { _ = file.Close() }() // it was only read
			label := path
			if path == standardStream {
				label, path = "standard input", ""
			} else if file == os.Stdin {
				path, _ = filepath.EvalSymlinks(path) // QEMU has another standard input; a pipe has no path
			}
			if isTerminal(file) {
				return copiedImage{}, misuse{fmt.Errorf("%s is a terminal: pipe an image in, or name a file", label)}
			}
			source, err := image.Open(ctx, file, path, options)
			if err != nil {
				return copiedImage{}, fmt.Errorf("cannot import %s: %w", label, err)
			}
			defer source.Close()
			if source.Warning != "" {
				cmd.PrintErrf("varve: warning: %s\n", printable(source.Warning))
			}
			return upload(ctx, c, name, label, source, progress)
		}),
		func(c copiedImage) []string { return c.line("Imported", c.File, "volume "+c.Name) })
}

func upload(ctx context.Context, c *client.Client, name, label string, source *image.Source, progress image.Progress) (copiedImage, error) {
	type outcome struct {
		dataBytes int64
		err       error
	}
	in, out := io.Pipe()
	defer func() { _ = in.Close() }() // which ends the sender
	sent := make(chan outcome, 1)
	go func() {
		dataBytes, err := source.Send(ctx, out, progress)
		sent <- outcome{dataBytes, err}
		out.CloseWithError(err)
	}()
	_, err := c.ReceiveSnapshot(ctx, name, in)
	var s outcome
	select { // a sender that has not finished is not at fault, and may be waiting for its pipe
	case s = <-sent:
	default:
	}
	if s.err != nil {
		err = fmt.Errorf("cannot import %s: %w", label, s.err)
	}
	return copiedImage{Format: source.Format.String(), SizeBytes: source.SizeBytes, DataBytes: s.dataBytes}, err
}

func volumeExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export NAME[@SNAP] FILE",
		Short: "Write a volume, as it is at one instant, to a disk image, a block device or - for standard output",
		Args:  arguments(diskArgument, fileArgument),
	}
	var options image.TargetOptions
	cmd.Flags().Var(formatFlag{&options.Format}, "format", "raw, qcow2, vmdk, vdi, vhd, vhdx and others (default: from the extension, or raw)")
	cmd.Flags().BoolVar(&options.OverwriteDevice, "force", false, "overwrite a block device")
	cmd.PreRunE = func(cmd *cobra.Command, args []string) (err error) {
		options.Open, err = binaryOutputStream(cmd, args[1])
		return err
	}
	return reporting(cmd,
		imageWork(cmd, "Exporting", func(ctx context.Context, c *client.Client, name, path string, progress image.Progress) (copiedImage, error) {
			stream, err := c.SendSnapshot(ctx, name, client.SendOptions{})
			if err != nil {
				return copiedImage{}, err
			}
			defer func() { _ = stream.Close() }() // it was only read
			var written image.Written
			if path == standardStream {
				written, err = image.WritePipe(ctx, stream, os.Stdout, options, progress)
			} else {
				written, err = image.Write(ctx, stream, path, options, progress)
			}
			if errors.Is(err, image.ErrFormat) {
				err = misuse{err}
			} else if err != nil {
				err = fmt.Errorf("cannot export to %s: %w", path, err)
			}
			return copiedImage{Format: written.Format.String(), SizeBytes: written.SizeBytes, DataBytes: written.DataBytes}, err
		}),
		func(c copiedImage) []string { return c.line("Exported", c.Name, c.File) })
}
