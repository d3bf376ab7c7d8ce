package credentials

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"
)

const maxFileBytes = 64 << 10

func readFile(path string) (Pair, error) {
	var content []byte
	f, err := os.Open(path)
	if err == nil {
		content, err = io.ReadAll(io.LimitReader(f, maxFileBytes+1))
		err = errors.Join(err, f.Close())
	}
	if err != nil {
		return Pair{}, fmt.Errorf("read credentials: %w; make the file readable, or set %s", err, bothVariables)
	}
	p, err := parse(string(content))
	if err != nil {
		return Pair{}, fmt.Errorf("credentials file %s: %w; or delete the file and restart the server for a new pair", path, err)
	}
	p.Source = path
	return p, nil
}

// parse reads NAME=VALUE lines, however an editor has saved them.
func parse(text string) (p Pair, err error) {
	if len(text) > maxFileBytes {
		return Pair{}, errors.New("it is larger than 64 KiB: keep only the two keys")
	}
	if !utf8.ValidString(text) || strings.Contains(text, "\x00") {
		return Pair{}, errors.New("it is not UTF-8 text: save it as UTF-8")
	}
	keys := map[string]*string{AccessKeyVariable: &p.AccessKey, SecretKeyVariable: &p.SecretKey}
	text = strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(text)
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		name, value, _ := strings.Cut(strings.TrimPrefix(line, "export "), "=")
		key := keys[strings.TrimSpace(name)]
		if key == nil || *key != "" {
			return Pair{}, fmt.Errorf("line %d is unknown or repeated: write one NAME=VALUE line each for %s", i+1, bothVariables)
		}
		*key = unquote(strings.TrimSpace(value))
	}
	return p, p.check()
}

func unquote(s string) string {
	if n := len(s); n >= 2 && s[0] == s[n-1] && (s[0] == '"' || s[0] == '\'') {
		return s[1 : n-1]
	}
	return s
}

// createFile saves p unless the file exists. The file is linked into place
// once it is whole, so nobody sees part of it and the first writer wins.
func createFile(path string, p Pair) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, ".credentials-*") // with mode 0600
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "%s=%s\n%s=%s\n", AccessKeyVariable, p.AccessKey, SecretKeyVariable, p.SecretKey)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		if err = os.Link(f.Name(), path); errors.Is(err, fs.ErrExist) {
			err = nil
		}
	}
	return errors.Join(err, os.Remove(f.Name()))
}
