// Command varve runs and manages a Varve storage server.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// failure is an error of a command that was used rightly. All others are wrong usage.
type failure struct{ error }

// action marks the errors of a command's work, which starts once its arguments
// have been accepted.
func action(run func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := run(cmd, args); err != nil {
			return failure{err}
		}
		return nil
	}
}

// group returns a command that only holds others.
func group(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		cmd.SetOut(os.Stderr)
		return errors.Join(cmd.Help(), errors.New("a command is needed"))
	}}
	cmd.AddCommand(children...)
	return cmd
}

func main() {
	root := group("varve", "Varve serves crash-safe virtual disks over NBD",
		serveCommand(), volumeCommand(), statusCommand(), versionCommand())
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version()
	cmd, err := root.ExecuteC()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "varve:", err)
	if errors.As(err, &failure{}) {
		os.Exit(exitFailure)
	}
	fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	os.Exit(exitUsage)
}
