package cli

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/internal/server"
)

func TestCachesFitTheMemoryLimit(t *testing.T) {
	for _, c := range []struct {
		limitMiB            int64
		flags               string
		read, write, buffer int64
		logged              string
	}{
		{16 << 10, "", 128, 128, 256, ""},
		{1 << 10, "", 128, 128, 128, ""},
		{128, "", 16, 16, 16, "INFO"},
		{128, "--read-cache 0 --write-cache 32M", 0, 32, 16, ""},
		{128, "--read-cache 128M", 128, 16, 16, "WARN"},
		{16, "", 4, 4, 4, "WARN"},
	} {
		var log strings.Builder
		s, flags := &server.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, pflag.NewFlagSet("", pflag.ContinueOnError)
		defineServeFlags(flags, s)
		if err := flags.Parse(strings.Fields(c.flags)); err != nil {
			t.Fatal(err)
		}
		fitMemory(s, flags, c.limitMiB<<20)
		if s.ReadCacheBytes != c.read<<20 || s.WriteCacheBytes != c.write<<20 || s.BufferBytes != c.buffer<<20 ||
			!strings.Contains(log.String(), c.logged) || c.logged == "" && log.Len() > 0 {
			t.Errorf("%+v: got caches of %d and %d, buffers of %d, and the log %q", c, s.ReadCacheBytes, s.WriteCacheBytes, s.BufferBytes, &log)
		}
	}
}
