// Package cli is the varve command: its subcommands, their flags and their output.
//
// It holds no storage logic. A command calls a running server through package client,
// works on a store through the storage packages, or starts package server.
package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/volume"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// Main runs the command that os.Args names. It returns the exit status: 0 on success, 1 on
// failure and 2 on wrong usage. release is the version of a release build, and otherwise empty.
func Main(release string) int {
	version := versionOf(release)
	root := group("varve", "Serve and manage crash-safe virtual disks and objects",
		serveCommand(version), completeNames(volumeCommand(), diskNames), completeNames(snapshotCommand(), diskNames),
		completeNames(attachCommand(), diskNames), completeNames(detachCommand(), diskNames),
		completeNames(bucketCommand(), bucketNames), completeNames(objectCommand(), bucketNames), completeNames(userCommand(), userNames),
		statusCommand(), versionCommand(version))
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		requireSubcommand(completion, completion.Commands()...)
	}
	root.Version = version
	root.SetVersionTemplate("varve {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true

	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	fmt.Fprintf(os.Stderr, "varve: %s\n", escapeControls(err.Error())) // a file may be named after a key
	if _, failed := errors.AsType[failure](err); failed {
		return exitFailure
	}
	fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	return exitUsage
}

// failure is the error of a command that was used correctly. Any other error,
// such as those that cobra makes, is wrong usage.
type failure struct{ error }

// misuse is the error of a command that was given an invalid value.
type misuse struct{ error }

// action makes a command's errors failures, unless a value given to it was invalid.
func action(run func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if _, misused := errors.AsType[misuse](err); misused || err == nil || errors.Is(err, volume.ErrInvalid) || errors.Is(err, cluster.ErrLocation) {
			return err
		}
		return failure{err}
	}
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short}
	cmd.AddCommand(commands...)
	requireSubcommand(cmd, commands...)
	return cmd
}

// requireSubcommand makes a mistyped one wrong usage. Left to cobra, it would print help
// and exit with 0.
func requireSubcommand(cmd *cobra.Command, commands ...*cobra.Command) {
	var names []string
	for _, command := range commands {
		names = append(names, command.Name())
	}
	cmd.Args = cobra.ArbitraryArgs
	cmd.FParseErrWhitelist.UnknownFlags = true // the flags of a mistyped subcommand are not the mistake to report
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return fmt.Errorf("missing command: use one of %s", strings.Join(names, ", "))
		}
		return fmt.Errorf("unknown command %q: use one of %s", args[0], strings.Join(names, ", "))
	}
}
