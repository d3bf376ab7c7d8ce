package main

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/spf13/pflag"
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
		s, flags := &server{logger: slog.New(slog.NewTextHandler(&log, nil))}, pflag.NewFlagSet("", pflag.ContinueOnError)
		s.define(flags)
		if err := flags.Parse(strings.Fields(c.flags)); err != nil {
			t.Fatal(err)
		}
		s.fitMemory(flags, c.limitMiB<<20)
		if int64(s.readCache) != c.read<<20 || int64(s.writeCache) != c.write<<20 || s.bufferBytes != c.buffer<<20 ||
			!strings.Contains(log.String(), c.logged) || c.logged == "" && log.Len() > 0 {
			t.Errorf("%+v: got caches of %d and %d, buffers of %d, and the log %q", c, s.readCache, s.writeCache, s.bufferBytes, &log)
		}
	}
}
