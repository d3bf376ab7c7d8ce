package credentials

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// isolate gives the test a user with no credentials, and returns their file's path.
func isolate(t *testing.T) string {
	t.Setenv("HOME", t.TempDir())
	for _, name := range []string{"XDG_CONFIG_HOME", AccessKeyVariable, SecretKeyVariable} {
		t.Setenv(name, "")
	}
	path, err := filePath()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFirstStartsAgreeOnOnePrivatePair(t *testing.T) {
	path := isolate(t)
	if _, err := Load(); !errors.Is(err, ErrNone) {
		t.Fatalf("got %v, want ErrNone", err)
	}
	var (
		pairs [8]Pair
		errs  [8]error
		wg    sync.WaitGroup
	)
	for i := range pairs {
		wg.Go(func() { pairs[i], errs[i] = LoadOrGenerate() })
	}
	wg.Wait()
	saved, err := Load()
	if err := errors.Join(err, errors.Join(errs[:]...)); err != nil {
		t.Fatal(err)
	}
	for i, p := range pairs {
		if p != saved {
			t.Errorf("start %d has a pair that is not the saved one", i)
		}
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("got %v, %v; want mode 0600", info, err)
	}
	if files, err := os.ReadDir(filepath.Dir(path)); err != nil || len(files) != 1 {
		t.Errorf("got %v, %v; want one file", files, err)
	}
}

func TestUnusableFileIsKept(t *testing.T) {
	path := isolate(t)
	if err := createFile(path, Pair{AccessKey: "a"}); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadOrGenerate(); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("got %v, want an error that names the file", err)
	}
}

func TestNoHomeAsksForTheVariables(t *testing.T) {
	isolate(t)
	t.Setenv("HOME", "")
	if _, err := LoadOrGenerate(); err == nil || !strings.Contains(err.Error(), "set "+bothVariables) {
		t.Errorf("got %v", err)
	}
}

func TestParseAsEditorsSave(t *testing.T) {
	for _, text := range []string{
		"VARVE_ACCESS_KEY=a\nVARVE_SECRET_KEY=b=#c",
		"\ufeffVARVE_ACCESS_KEY=a\r\nVARVE_SECRET_KEY=b=#c\r\n",
		"VARVE_SECRET_KEY=b=#c\rVARVE_ACCESS_KEY=a\r",
		"# keys\n\n export VARVE_ACCESS_KEY = \"a\" \nVARVE_SECRET_KEY='b=#c'\t\n",
	} {
		if p, err := parse(text); err != nil || p != (Pair{AccessKey: "a", SecretKey: "b=#c"}) {
			t.Errorf("parse(%q) = %v, %v", text, p, err)
		}
	}
}

func TestParseRefusesWithoutQuotingKeys(t *testing.T) {
	for text, want := range map[string]string{
		"VARVE_SECRET_KEY=hush":                         "both",
		"VARVE_ACCESS_KEY=a\r\nhush":                    "line 2",
		"VARVE_SECRET_KEY=hush\nVARVE_SECRET_KEY=hush":  "line 2",
		"VARVE_ACCESS_KEY=a:hush\nVARVE_SECRET_KEY=b":   "':'",
		"VARVE_ACCESS_KEY=a\nVARVE_SECRET_KEY=hush\x1a": "control character",
		"\xff\xfeV\x00":                                 "save it as UTF-8",
		strings.Repeat("#", maxFileBytes+1):             "64 KiB",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("parse(%.60q): got %v, want %q and no key", text, err, want)
		}
	}
}
