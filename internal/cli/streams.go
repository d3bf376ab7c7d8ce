package cli

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// A FILE argument may stand for a file that the process was started with. That one is used
// as it is. Opened again by name, a socket would fail and a file would lose its position, and
// replacing it would lose what `>>` was meant to keep.

const (
	// standardStream, as a file's name, is standard input or output.
	standardStream = "-"
	// maxLinks is how many symbolic links Linux follows.
	maxLinks = 40
)

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// inherited returns the open file that a path such as /dev/stdin or /dev/fd/3 leads to, or nil.
func inherited(path string) *os.File {
	descriptors, err := filepath.EvalSymlinks("/dev/fd")
	for links := 0; err == nil && links <= maxLinks; links++ {
		directory, name := filepath.Split(path)
		if directory, err = filepath.EvalSymlinks(directory + "."); err != nil {
			break
		}
		if fd, err := strconv.Atoi(name); err == nil && directory == descriptors {
			return inheritedDescriptor(fd, path)
		}
		if path, err = os.Readlink(path); err == nil && !filepath.IsAbs(path) {
			path = directory + string(filepath.Separator) + path
		}
	}
	return nil
}

func inheritedDescriptor(fd int, name string) *os.File {
	if standard := []*os.File{os.Stdin, os.Stdout, os.Stderr}; fd >= 0 && fd < len(standard) {
		return standard[fd]
	}
	// What the process has opened for itself is closed on exec.
	if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
		return nil
	}
	return os.NewFile(uintptr(fd), name)
}

// openInput opens a file to be read, unless it is open already.
func openInput(path string) (*os.File, error) {
	if path == standardStream {
		return os.Stdin, nil
	} else if file := inherited(path); file != nil {
		return file, nil
	}
	return os.Open(path)
}

// outputStream returns the open file that a command's data is to go to, or nil if path is
// an ordinary name. It keeps the command's report out of that file.
func outputStream(cmd *cobra.Command, path string) *os.File {
	file := inherited(path)
	named, _ := os.Stat(path) // nil is the same as nothing
	if path == standardStream {
		file = os.Stdout
	}
	if file != nil {
		named, _ = file.Stat()
	}
	if null, _ := os.Stat(os.DevNull); file == nil && os.SameFile(named, null) {
		return nil // which holds nothing that a report could spoil
	}
	report := io.Discard
	for _, standard := range []*os.File{os.Stdout, os.Stderr} {
		info, _ := standard.Stat()
		if same := os.SameFile(named, info); same && file == nil {
			file = standard
		} else if !same && report == io.Discard {
			report = standard
		}
	}
	if file != nil {
		cmd.SetOut(report)
	}
	return file
}

// binaryOutputStream is outputStream for data that would garble a terminal.
func binaryOutputStream(cmd *cobra.Command, path string) (*os.File, error) {
	file := outputStream(cmd, path)
	if file != nil && isTerminal(file) {
		return nil, errors.New("the output is a terminal: redirect it, or name a file")
	}
	return file, nil
}
