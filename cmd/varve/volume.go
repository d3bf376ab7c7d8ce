package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/size"
	"github.com/varve-storage/varve/volume"
)

func volumeCommand() *cobra.Command {
	return group("volume", "Manage volumes", createCommand(), listCommand(), infoCommand(), deleteCommand())
}

func oneName(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("one volume name is needed, and %d were given", len(args))
	}
	return volume.CheckName(args[0])
}

func createCommand() *cobra.Command {
	var sizeBytes int64
	cmd := &cobra.Command{
		Use: "create NAME --size SIZE", Short: "Create a thin volume", Args: oneName,
		PreRunE: func(*cobra.Command, []string) error {
			if sizeBytes == 0 {
				return errors.New("a size is needed, like --size 10G")
			}
			return nil
		},
	}
	cmd.Flags().Var(sizeFlag{&sizeBytes, volume.CheckSize}, "size", "the size, like 10G or 1.5T")
	return reporting(cmd, remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
		return c.CreateVolume(ctx, client.CreateVolumeRequest{Name: args[0], SizeBytes: sizeBytes})
	}), func(v client.Volume) string {
		return fmt.Sprintf("Created %s (%s).\n", v.Name, size.Format(v.SizeBytes))
	})
}

func listCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the volumes", Args: cobra.NoArgs}
	return reporting(cmd, remote(func(ctx context.Context, c *client.Client, _ []string) ([]client.Volume, error) {
		return c.Volumes(ctx)
	}), func(volumes []client.Volume) string {
		text := "NAME\tSIZE\tLIVE\tSTORED\tCLIENTS\tSTATE\n"
		for _, v := range volumes {
			text += fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%s\n",
				v.Name, size.Format(v.SizeBytes), size.Format(v.LiveBytes), size.Format(v.StoredBytes), len(v.Clients), state(v))
		}
		return text
	})
}

func state(v client.Volume) string {
	switch {
	case v.Error != "":
		return "failing"
	case len(v.Damaged) > 0:
		return "damaged"
	default:
		return "ok"
	}
}

func infoCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "info NAME", Short: "Describe a volume", Args: oneName}
	return reporting(cmd, remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
		return c.Volume(ctx, args[0])
	}), func(v client.Volume) string {
		text := fmt.Sprintf("Name\t%s\nSize\t%s\nLive\t%s\nStored\t%s\nCreated\t%s\nState\t%s\n", v.Name, size.Format(v.SizeBytes),
			size.Format(v.LiveBytes), size.Format(v.StoredBytes), v.Created.Format(time.RFC3339), state(v))
		for _, name := range v.Clients {
			text += "Client\t" + name + "\n"
		}
		for _, r := range v.Damaged {
			text += fmt.Sprintf("Damaged\t%d bytes at offset %d\n", r.Length, r.Offset)
		}
		if v.Error != "" {
			text += "Error\t" + v.Error + "\n"
		}
		return text
	})
}

func deleteCommand() *cobra.Command {
	type deleted struct {
		Name string `json:"name"`
	}
	cmd := &cobra.Command{Use: "delete NAME", Short: "Delete a volume and all its data", Args: oneName}
	return reporting(cmd, remote(func(ctx context.Context, c *client.Client, args []string) (deleted, error) {
		return deleted{args[0]}, c.DeleteVolume(ctx, args[0])
	}), func(d deleted) string { return "Deleted " + d.Name + ".\n" })
}
