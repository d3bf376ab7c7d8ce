package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/volume"
)

const noVolumes = "No volumes yet. Create one with: "

const createExample = "varve volume create disk0 --size 10G"

func volumeCommand() *cobra.Command {
	return group("volume", "Create, inspect and delete volumes",
		volumeCreateCommand(), volumeListCommand(), volumeInfoCommand(), volumeDeleteCommand())
}

func volumeCreateCommand() *cobra.Command {
	var size sizeFlag
	cmd := &cobra.Command{
		Use:   "create NAME --size SIZE",
		Short: "Create a volume, which takes space only as it is written",
		Args:  oneVolumeName,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("size") {
				return errors.New("missing size: add one, as in --size 10G")
			}
			return volume.CheckSize(int64(size))
		},
	}
	cmd.Flags().Var(&size, "size", "the volume's size, such as 512M, 10G or 1.5T")
	return reporting(cmd,
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
			return c.CreateVolume(ctx, client.VolumeSpec{Name: args[0], SizeBytes: int64(size)})
		}),
		func(v client.Volume) []string {
			return []string{fmt.Sprintf("Created volume %s of %s.", v.Name, bytesize.Format(v.SizeBytes))}
		})
}

func volumeListCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "list", Short: "List the volumes", Args: noArguments},
		remote(func(ctx context.Context, c *client.Client, _ []string) ([]client.Volume, error) {
			return c.Volumes(ctx)
		}), volumeTable)
}

func volumeInfoCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "info NAME", Short: "Show a volume's space, clients, damage and errors", Args: oneVolumeName},
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
			return c.Volume(ctx, args[0])
		}), volumeDetails)
}

func volumeDeleteCommand() *cobra.Command {
	type deletion struct {
		Deleted string `json:"deleted"`
	}
	return reporting(&cobra.Command{Use: "delete NAME", Short: "Delete a volume and all its data, for good", Args: oneVolumeName},
		remote(func(ctx context.Context, c *client.Client, args []string) (deletion, error) {
			return deletion{args[0]}, c.DeleteVolume(ctx, args[0])
		}),
		func(d deletion) []string { return []string{"Deleted volume " + d.Deleted + "."} })
}

func volumeState(v client.Volume) string {
	switch {
	case v.Error != "":
		return "failing"
	case len(v.Damaged) > 0:
		return "damaged"
	default:
		return "ok"
	}
}

func volumeTable(volumes []client.Volume) []string {
	if len(volumes) == 0 {
		return []string{noVolumes + createExample}
	}
	lines := []string{"NAME\tSIZE\tLIVE\tSTORED\tCLIENTS\tSTATE"}
	for _, v := range volumes {
		lines = append(lines, fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%s", v.Name, bytesize.Format(v.SizeBytes),
			bytesize.Format(v.LiveBytes), bytesize.Format(v.StoredBytes), len(v.Clients), volumeState(v)))
	}
	return lines
}

func volumeDetails(v client.Volume) []string {
	lines := []string{
		"Name\t" + v.Name,
		"State\t" + volumeState(v),
		fmt.Sprintf("Size\t%s (%d bytes)", bytesize.Format(v.SizeBytes), v.SizeBytes),
		"Live\t" + bytesize.Format(v.LiveBytes),
		"Stored\t" + bytesize.Format(v.StoredBytes),
		"Clients\t" + cmp.Or(strings.Join(v.Clients, ", "), "none"),
	}
	if !v.Created.IsZero() {
		lines = append(lines, "Created\t"+v.Created.Format(time.RFC3339))
	}
	if v.Error != "" {
		lines = append(lines, "Error\t"+v.Error)
	}
	for _, r := range v.Damaged {
		lines = append(lines, fmt.Sprintf("Damaged\t%d bytes at offset %d", r.LengthBytes, r.OffsetBytes))
	}
	if len(v.Damaged) > 0 {
		lines = append(lines, "Reads of a damaged range fail until it is overwritten: restore it from a backup.")
	}
	return lines
}
