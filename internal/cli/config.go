package cli

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/spf13/pflag"
)

const (
	configFlag     = "config"
	maxConfigBytes = 1 << 20
)

func variableOf(flag string) string {
	return "VARVE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// repeatable flags take a list: with commas in the environment, and an array in the file.
func repeatable(f *pflag.Flag) bool { return strings.HasSuffix(f.Usage, "may be repeated") }

// fillFlags sets the flags that were not given from the environment, and then from the
// configuration file.
func fillFlags(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		values := []string{strings.TrimSpace(os.Getenv(variableOf(f.Name)))}
		if f.Changed || f.Name == "help" || values[0] == "" || err != nil {
			return
		}
		if repeatable(f) {
			values = strings.Split(values[0], ",")
		}
		err = setFlag(flags, f, variableOf(f.Name), values)
	})
	if path := flags.Lookup(configFlag).Value.String(); path != "" && err == nil {
		if err = readConfig(flags, path); err != nil {
			err = fmt.Errorf("configuration file %s: %w", path, err)
		}
	}
	return err
}

func setFlag(flags *pflag.FlagSet, f *pflag.Flag, source string, values []string) error {
	for _, value := range values {
		if err := flags.Set(f.Name, strings.TrimSpace(value)); err != nil {
			return fmt.Errorf("%s: %w", source, err)
		}
	}
	return nil
}

func readConfig(flags *pflag.FlagSet, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	text, err := io.ReadAll(io.LimitReader(file, maxConfigBytes+1))
	if err != nil {
		return err
	} else if len(text) > maxConfigBytes || slices.Contains(text, 0) {
		return fmt.Errorf("it is not UTF-8 text of at most %d bytes: check the path, or save it as UTF-8", maxConfigBytes)
	}
	var settings map[string]any
	if err := toml.Unmarshal(text, &settings); err != nil {
		return fmt.Errorf("%w; write lines such as read-cache = \"1G\"", err)
	}
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		f := flags.Lookup(key)
		if f == nil || key == configFlag || key == "help" {
			return fmt.Errorf("unknown key %q: the keys are the flags of 'varve serve --help', with no dashes in front", key)
		}
		items, isList := settings[key].([]any)
		if !isList || !repeatable(f) {
			items = []any{settings[key]}
		}
		var values []string
		for _, item := range items {
			switch item.(type) {
			case string, int64, float64, bool:
				values = append(values, fmt.Sprint(item))
			default:
				return fmt.Errorf("key %q has a value of the wrong kind: give what the flag takes, in quotes", key)
			}
		}
		if !f.Changed {
			if err := setFlag(flags, f, "key "+key, values); err != nil {
				return err
			}
		}
	}
	return nil
}
