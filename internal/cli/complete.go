package cli

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
)

const completionTimeout = 2 * time.Second

// completeNames has a command, or those under it, complete the first argument from the server.
func completeNames(cmd *cobra.Command, list func(ctx context.Context, c *client.Client, typed []string) ([]string, error)) *cobra.Command {
	for _, sub := range cmd.Commands() {
		completeNames(sub, list)
	}
	if cmd.HasSubCommands() || !strings.Contains(cmd.Use, " ") { // it takes no argument
		return cmd
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 && cmd.Name() != "diff" {
			return nil, cobra.ShellCompDirectiveDefault
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		names, _ := remote(list)(ctx, []string{typed}) // with no server there is nothing to offer
		return names, cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

// diskNames lists the volumes or, once an @ has been typed, that volume's snapshots.
func diskNames(ctx context.Context, c *client.Client, typed []string) (names []string, err error) {
	if name, _, ok := strings.Cut(typed[0], "@"); ok {
		snapshots, err := c.Snapshots(ctx, name)
		for _, s := range snapshots {
			names = append(names, s.Name)
		}
		return names, err
	}
	volumes, err := c.Volumes(ctx)
	for _, v := range volumes {
		names = append(names, v.Name)
	}
	return names, err
}

func bucketNames(ctx context.Context, c *client.Client, _ []string) (names []string, err error) {
	buckets, err := c.Buckets(ctx)
	for _, b := range buckets {
		names = append(names, b.Name)
	}
	return names, err
}

func userNames(ctx context.Context, c *client.Client, _ []string) (names []string, err error) {
	users, err := c.Users(ctx)
	for _, u := range users {
		names = append(names, u.Name)
	}
	return names, err
}
