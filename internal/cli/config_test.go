package cli

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/internal/server"
)

func TestConfigReadsTheSameHoweverItWasSaved(t *testing.T) {
	const clean = "store = \"/a b\"\n# a comment\nnbd = [\n\"unix:x\",\n]\nlease = \"20s\"\n"
	read := func(text string) (c server.Config) {
		path, flags := t.TempDir()+"/varve.toml", pflag.NewFlagSet("", pflag.ContinueOnError)
		defineServeFlags(flags, &c)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		} else if err := readConfig(flags, path); err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		return c
	}
	want := read(clean)
	for _, text := range []string{"\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), strings.TrimSpace(clean)} {
		if got := read(text); !reflect.DeepEqual(got, want) || got.Store != "/a b" || len(got.NBDAddresses) != 1 {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}
