package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/credentials"
)

var userArgument = argument{"user name", notEmpty("user name")}

func userCommand() *cobra.Command {
	return group("user", "Add, list and delete users, as the administrator",
		userAddCommand(), userSetCommand(), userListCommand(), userCheckCommand(), userDeleteCommand())
}

func userAddCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "add NAME", Short: "Add a user, and show the new key pair this once", Args: arguments(userArgument)}
	settings := quotaFlag(cmd)
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (client.User, error) {
			return c.AddUser(ctx, client.UserSpec{Name: args[0], UserSettings: settings()})
		}),
		func(u client.User) []string {
			added := "Added user " + u.Name + "."
			if u.ID != u.Name {
				added += " The name may have been used before, so the ID is " + u.ID + ": use that in ACLs and certificates."
			}
			return []string{
				added + " The secret key is shown only this once.",
				credentials.AccessKeyVariable + "=" + u.AccessKey,
				credentials.SecretKeyVariable + "=" + u.SecretKey,
			}
		})
}

func quotaFlag(cmd *cobra.Command) func() client.UserSettings {
	var quota sizeFlag
	cmd.Flags().Var(&quota, "quota", "bound the sizes of the user's volumes, what their snapshots, history and clones keep, and their objects; 0 for no bound")
	return func() client.UserSettings { return client.UserSettings{QuotaBytes: given(cmd, "quota", int64(quota))} }
}

func quotaOf(u client.User) string {
	if u.QuotaBytes == 0 {
		return "none"
	}
	return bytesize.Format(u.QuotaBytes)
}

func userSetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "set NAME --quota SIZE", Short: "Change a user's quota", Args: arguments(userArgument)}
	settings := quotaFlag(cmd)
	_ = cmd.MarkFlagRequired("quota") // it exists
	return reporting(cmd,
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (client.User, error) {
			return c.ConfigureUser(ctx, args[0], settings())
		}),
		func(u client.User) []string {
			return []string{"The quota of user " + u.Name + " is " + quotaOf(u) + "."}
		})
}

func userListCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "list", Short: "List the users", Args: noArguments},
		remote(func(ctx context.Context, c *client.Client, _ []string) ([]client.User, error) {
			return c.Users(ctx)
		}),
		func(users []client.User) []string {
			if len(users) == 0 {
				return []string{"No users yet. Add one with: varve user add NAME"}
			}
			lines := []string{"NAME\tID\tACCESS KEY\tCREATED\tQUOTA\tUSED"}
			for _, u := range users {
				used := "unknown"
				if u.UsedBytes != nil {
					used = bytesize.Format(*u.UsedBytes)
				}
				lines = append(lines, u.Name+"\t"+u.ID+"\t"+u.AccessKey+"\t"+u.Created.Format(time.RFC3339)+"\t"+quotaOf(u)+"\t"+used)
			}
			return lines
		})
}

func userDeleteCommand() *cobra.Command {
	return reporting(&cobra.Command{Use: "delete NAME", Short: "Delete a user, whose volumes and buckets are left for the administrator", Args: arguments(userArgument)},
		remoteChecked(func(ctx context.Context, c *client.Client, args []string) (deletion, error) {
			return deletion{args[0]}, c.DeleteUser(ctx, args[0])
		}),
		func(d deletion) []string { return []string{"Deleted user " + d.Deleted + "."} })
}
