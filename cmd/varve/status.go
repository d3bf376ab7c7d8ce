package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/size"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Describe the server", Args: cobra.NoArgs}
	return reporting(cmd, remote(func(ctx context.Context, c *client.Client, _ []string) (client.Status, error) {
		return c.Status(ctx)
	}), func(s client.Status) string {
		of := func(part, whole int64) string { return size.Format(part) + " of " + size.Format(whole) }
		text := fmt.Sprintf("Version\t%s\nStarted\t%s\nStore\t%s\nFree\t%s\nNBD\t%s\nVolumes\t%d\nConnections\t%d\nRead cache\t%s\nWrite cache\t%s\n",
			s.Version, s.Started.Format(time.RFC3339), s.Store, of(s.FreeBytes, s.CapacityBytes), strings.Join(s.NBD, ", "),
			s.Volumes, s.Connections, of(s.ReadCacheBytes, s.ReadCacheLimitBytes), of(s.WriteCacheBytes, s.WriteCacheLimitBytes))
		for _, problem := range s.Problems {
			text += "Problem\t" + problem + "\n"
		}
		return text
	})
}
