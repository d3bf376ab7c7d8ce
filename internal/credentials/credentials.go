// Package credentials finds the administrator's key pair: in the environment,
// or else in a private file that the first server generates. No error from
// this package quotes a key.
package credentials

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
)

// The names of the keys, in the environment and in the file.
const (
	AccessKeyVariable = "VARVE_ACCESS_KEY"
	SecretKeyVariable = "VARVE_SECRET_KEY"

	bothVariables = AccessKeyVariable + " and " + SecretKeyVariable
)

// ErrNone means that neither the environment nor the file has a pair.
var ErrNone = errors.New("no credentials")

// Pair is an access key and its secret.
type Pair struct {
	AccessKey, SecretKey string
	// Source says where the pair was found: the variables, or the file's path.
	Source string
}

// Matches compares both keys in a time that does not depend on where they differ.
func (p Pair) Matches(accessKey, secretKey string) bool {
	return same(p.AccessKey, accessKey)&same(p.SecretKey, secretKey) == 1
}

// same compares digests, which hides the lengths too.
func same(a, b string) int {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:])
}

func (p Pair) check() error {
	if p.AccessKey == "" || p.SecretKey == "" {
		return errors.New("give a value to both " + bothVariables)
	}
	if strings.Contains(p.AccessKey, ":") {
		return errors.New(AccessKeyVariable + " has a ':', which HTTP authentication cannot carry: choose a key without one")
	}
	if strings.ContainsFunc(p.AccessKey+p.SecretKey, unicode.IsControl) {
		return errors.New("a key has a line break or another control character: remove it")
	}
	return nil
}

// Load returns the pair in the environment or, if there is none, in the file.
func Load() (Pair, error) {
	p := Pair{
		AccessKey: strings.TrimSpace(os.Getenv(AccessKeyVariable)),
		SecretKey: strings.TrimSpace(os.Getenv(SecretKeyVariable)),
		Source:    bothVariables,
	}
	if (p.AccessKey == "") != (p.SecretKey == "") {
		return Pair{}, errors.New("only one of " + bothVariables + " is set: set both, or neither to use the saved pair")
	}
	if p.AccessKey != "" {
		return p, p.check()
	}
	path, err := filePath()
	if err != nil {
		return Pair{}, err
	}
	p, err = readFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Pair{}, fmt.Errorf("%w in %s: run this as the user who started the server, or set %s to its pair",
			ErrNone, path, bothVariables)
	}
	return p, err
}

// LoadOrGenerate is Load, but saves a new pair if there is none. Processes that
// do so at the same time all get the same pair.
func LoadOrGenerate() (Pair, error) {
	if p, err := Load(); !errors.Is(err, ErrNone) {
		return p, err
	}
	path, err := filePath()
	if err != nil {
		return Pair{}, err
	}
	if err := createFile(path, Pair{AccessKey: rand.Text(), SecretKey: rand.Text() + rand.Text()}); err != nil {
		return Pair{}, fmt.Errorf("save new credentials: %w; make %s writable, or set %s", err, filepath.Dir(path), bothVariables)
	}
	return readFile(path)
}

func filePath() (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("%w, and no place for them (%w): set %s", ErrNone, err, bothVariables)
	}
	return filepath.Join(dir, "varve", "credentials"), nil
}
