// Package credentials finds the key pair of a server or a command: in the
// environment, or else in a file that the first server start writes.
package credentials

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const remedy = "set VARVE_ACCESS_KEY and VARVE_SECRET_KEY"

// Pair is an access key and its secret.
type Pair struct {
	AccessKey string `json:"access_key"`
	SecretKey string `json:"secret_key"`
}

// Load returns the caller's pair and where it came from. If there is none, it
// generates and saves one if asked to.
func Load(generate bool) (pair Pair, source string, err error) {
	pair = Pair{os.Getenv("VARVE_ACCESS_KEY"), os.Getenv("VARVE_SECRET_KEY")}
	if pair != (Pair{}) {
		if !pair.usable() {
			return Pair{}, "", errors.New("the key pair is incomplete, or its access key has a colon: " + remedy + ", or neither")
		}
		return pair, "VARVE_ACCESS_KEY and VARVE_SECRET_KEY", nil
	}
	dir, err := os.UserConfigDir()
	if err != nil {
		return Pair{}, "", fmt.Errorf("no place for a key pair (%w): %s", err, remedy)
	}
	path := filepath.Join(dir, "varve", "credentials.json")
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if !generate {
			return Pair{}, "", fmt.Errorf("no key pair in %s: run 'varve serve' as this user first, or %s", path, remedy)
		}
		if err = save(path, Pair{rand.Text()[:20], rand.Text() + rand.Text()[:14]}); err == nil {
			content, err = os.ReadFile(path)
		}
	}
	if err != nil {
		return Pair{}, "", fmt.Errorf("cannot use the key pair's file (%w): %s", err, remedy)
	}
	// The decoder's error is left out, as it may quote the secret.
	if json.Unmarshal(bytes.TrimPrefix(content, []byte("\ufeff")), &pair) != nil || !pair.usable() {
		return Pair{}, "", fmt.Errorf("%s is not UTF-8 JSON with an access_key and a secret_key: "+
			"mend it, or remove it and restart the server", path)
	}
	return pair, path, nil
}

func (p Pair) usable() bool {
	return p.AccessKey != "" && p.SecretKey != "" && !strings.Contains(p.AccessKey, ":")
}

// save makes the file appear whole, unless another server's appears first.
func save(path string, pair Pair) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".credentials") // mode 0600
	if err != nil {
		return err
	}
	if err = errors.Join(json.NewEncoder(f).Encode(pair), f.Sync(), f.Close()); err == nil {
		if err = os.Link(f.Name(), path); errors.Is(err, fs.ErrExist) {
			err = nil
		}
	}
	return errors.Join(err, os.Remove(f.Name()))
}
