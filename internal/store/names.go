package store

import (
	"fmt"
	"io/fs"
	"strings"
)

// CheckPath returns an error unless path is names joined by slashes.
func CheckPath(path string) error {
	for name := range strings.SplitSeq(path, "/") {
		if err := CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

// CheckName returns an error unless name can name a file or a directory. Names
// that start with a dot are the backend's own.
func CheckName(name string) error {
	if name == "" || name[0] == '.' || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("name %q: %w", name, fs.ErrInvalid)
	}
	return nil
}
