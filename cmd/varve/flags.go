package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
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

func oneVolumeName(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return fmt.Errorf("missing volume name: write %s", cmd.UseLine())
	}
	if err := noArguments(cmd, args[1:]); err != nil {
		return err
	}
	return volume.CheckName(args[0])
}
