package cli

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/duration"
	"github.com/varve-storage/varve/volume"
)

// sizeFlag is a flag's value in bytes.
type sizeFlag int64

func (*sizeFlag) Type() string { return "SIZE" }

func (s *sizeFlag) String() string {
	if *s == 0 {
		return "0" // which pflag does not show as a default
	}
	return bytesize.Format(int64(*s))
}

func (s *sizeFlag) Set(text string) error {
	bytes, err := bytesize.Parse(text)
	*s = sizeFlag(bytes)
	return err
}

// durationFlag is a flag's value, which may be in days.
type durationFlag time.Duration

func (*durationFlag) Type() string     { return "DURATION" }
func (d *durationFlag) String() string { return duration.Format(time.Duration(*d)) }

func (d *durationFlag) Set(text string) error {
	parsed, err := duration.Parse(text)
	*d = durationFlag(parsed)
	return err
}

// timeFlag is a time, given as one or as an age. Both are nil until it is set.
type timeFlag struct {
	time            *time.Time
	ageMilliseconds *int64
}

func (*timeFlag) Type() string   { return "TIME" }
func (*timeFlag) String() string { return "" }

func (t *timeFlag) Set(text string) error {
	text = strings.TrimSpace(text)
	if age, err := duration.Parse(strings.TrimSuffix(strings.ToLower(text), " ago")); err == nil {
		*t = timeFlag{ageMilliseconds: new(age.Milliseconds())}
		return nil
	}
	// RFC 3339 allows lower case, and a space for the T.
	at, err := time.Parse(time.RFC3339, strings.Replace(strings.ToUpper(text), " ", "T", 1))
	if err != nil {
		return errors.New("write a time with its zone, as in 2026-12-18T09:30:00Z, or an age, as in 10m")
	}
	*t = timeFlag{time: &at}
	return nil
}

// volumesFlag is the values of a repeated NAME=SIZE flag.
type volumesFlag []client.VolumeSpec

func (*volumesFlag) Type() string   { return "NAME=SIZE" }
func (*volumesFlag) String() string { return "" }

func (v *volumesFlag) Set(text string) error {
	name, size, ok := strings.Cut(text, "=")
	if !ok {
		return errors.New("write NAME=SIZE, as in disk0=10G")
	}
	if err := volume.CheckName(name); err != nil {
		return err
	}
	sizeBytes, err := bytesize.Parse(size)
	if err != nil {
		return err
	}
	if err := volume.CheckSize(sizeBytes); err != nil {
		return err
	}
	for _, earlier := range *v {
		if earlier.Name == name && earlier.SizeBytes != sizeBytes {
			return fmt.Errorf("volume %q is given two sizes: keep one", name)
		}
	}
	*v = append(*v, client.VolumeSpec{Name: name, SizeBytes: sizeBytes})
	return nil
}

func noArguments(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q: remove it, or quote a value that has a space", args[0])
	}
	return nil
}

// argument is a positional argument: what it is called, and how it is checked.
type argument struct {
	name  string
	check func(string) error
}

var (
	volumeArgument   = argument{"volume name", volume.CheckName}
	snapshotArgument = argument{"snapshot name", func(text string) error {
		_, _, err := volume.SplitName(text)
		return err
	}}
)

// notEmpty checks an argument whose rules are the client's or the server's.
func notEmpty(what string) func(string) error {
	return func(text string) error {
		if text == "" {
			return fmt.Errorf("empty %s: give one", what)
		}
		return nil
	}
}

// arguments accepts exactly those.
func arguments(wanted ...argument) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < len(wanted) {
			return fmt.Errorf("missing %s: write %s", wanted[len(args)].name, cmd.UseLine())
		}
		err := noArguments(cmd, args[len(wanted):])
		for i, a := range wanted {
			if err == nil {
				err = a.check(args[i])
			}
		}
		return err
	}
}
