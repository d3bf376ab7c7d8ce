package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
)

var accessArgument = argument{"access", func(text string) error {
	if a := client.Access(text); a != client.ReadAccess && a != client.WriteAccess {
		return fmt.Errorf("invalid access %q: use read or write", text)
	}
	return nil
}}

func sharedWith(v client.Volume) string {
	var grants []string
	for _, user := range slices.Sorted(maps.Keys(v.Grants)) {
		grants = append(grants, fmt.Sprintf("%s (%s)", user, v.Grants[user]))
	}
	if len(grants) == 0 {
		return "nobody"
	}
	return strings.Join(grants, ", ")
}

func sharingLine(v client.Volume) []string {
	return []string{fmt.Sprintf("Volume %s is shared with %s.", v.Name, sharedWith(v))}
}

func volumeGrantCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "grant NAME USER read|write", Short: "Share a volume with a user", Args: arguments(volumeArgument, userArgument, accessArgument)},
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
			return c.GrantVolume(ctx, args[0], args[1], client.Grant{Access: client.Access(args[2])})
		}), sharingLine)
}

func volumeRevokeCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "revoke NAME USER", Short: "Stop sharing a volume with a user, disconnecting their clients", Args: arguments(volumeArgument, userArgument)},
		remote(func(ctx context.Context, c *client.Client, args []string) (client.Volume, error) {
			return c.RevokeVolume(ctx, args[0], args[1])
		}), sharingLine)
}
