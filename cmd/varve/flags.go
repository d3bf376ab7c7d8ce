package main

import (
	"errors"
	"strings"

	"github.com/spf13/pflag"

	"github.com/varve-storage/varve/internal/server"
	"github.com/varve-storage/varve/internal/size"
	"github.com/varve-storage/varve/volume"
)

// sizeFlag is a size as people type it.
type sizeFlag struct {
	bytes *int64
	check func(int64) error
}

var _ pflag.Value = sizeFlag{}

func (sizeFlag) Type() string { return "size" }

func (f sizeFlag) String() string {
	if *f.bytes == 0 {
		return ""
	}
	return size.Format(*f.bytes)
}

func (f sizeFlag) Set(text string) (err error) {
	if *f.bytes, err = size.Parse(text); err != nil {
		return err
	}
	return f.check(*f.bytes)
}

func atLeast(minimum int64) func(int64) error {
	return func(bytes int64) error {
		if bytes < minimum {
			return errors.New("too small: use " + size.Format(minimum) + " or more")
		}
		return nil
	}
}

// volumesFlag collects NAME=SIZE.
type volumesFlag struct{ volumes *[]server.Volume }

func (volumesFlag) Type() string   { return "NAME=SIZE" }
func (volumesFlag) String() string { return "" }

func (f volumesFlag) Set(text string) error {
	name, sizeText, ok := strings.Cut(text, "=")
	if !ok {
		return errors.New("write it as NAME=SIZE, like disk0=10G")
	}
	v := server.Volume{Name: name}
	if err := volume.CheckName(name); err != nil {
		return err
	}
	if err := (sizeFlag{&v.SizeBytes, volume.CheckSize}).Set(sizeText); err != nil {
		return err
	}
	*f.volumes = append(*f.volumes, v)
	return nil
}
