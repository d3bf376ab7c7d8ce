package local

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/testenv"
)

// tracedDir names the directory in which the process under strace works.
const tracedDir = "VARVE_TEST_TRACED_DIR"

type tracedStep struct {
	name string
	do   func() error
	// want is system calls that must succeed in this order, before do returns.
	want []string
}

func tracedSteps(base string) []tracedStep {
	var s *Store
	var d store.Dir
	var w store.Writer
	write := func(name string, kind store.Kind) func() error {
		return func() error {
			w = must(d.Create(name, kind))
			return errors.Join(w.Append([]byte("x")), w.Sync())
		}
	}
	remove := func(name string) func() error { return func() error { return d.Remove(name) } }
	return []tracedStep{
		{"open", func() (err error) { s, err = Open(base + "/a/b"); return err }, []string{"mkdir /a", "sync /", "mkdir /a/b", "sync /a"}},
		{"own", func() (err error) { d, err = store.Seize(s, "p/d", "test"); return err },
			[]string{"mkdir /a/b/p/d", "sync /a/b/p/d", "sync /a/b/p", "sync /a/b"}},
		{"first sync", write("f", store.Bulk), []string{"write /a/b/p/d/f", "sync /a/b/p/d/f", "sync /a/b/p/d"}},
		{"later sync", func() error { return errors.Join(w.AppendCold([]byte("y")), w.Sync(), w.Close()) }, []string{"write /a/b/p/d/f", "sync /a/b/p/d/f"}},
		{"settle", func() error { return d.Settle("f") }, []string{"sync /a/b/p/d/f", "uncache /a/b/p/d/f"}},
		{"remove", remove("f"), []string{"unlink /a/b/p/d/f", "sync /a/b/p/d"}},
		{"new log", write("l", store.Log), []string{"write /a/b/p/d/l", "sync /a/b/p/d/l", "sync /a/b/p/d"}},
		{"keep a log", func() error { return errors.Join(w.Close(), d.Remove("l")) }, []string{"rename /a/b/p/d/l", "sync /a/b/p/d"}},
		{"reused log", write("m", store.Log), []string{"rename /a/b/.spare0", "write /a/b/p/d/m", "sync /a/b/p/d/m", "sync /a/b/p/d"}},
		{"destroy", func() error { return errors.Join(w.Close(), d.Remove("m"), d.Destroy()) }, []string{"unlink /a/b/p/d", "sync /a/b/p"}},
	}
}

// A kill loses nothing that the kernel has, so only the system calls show a missing sync.
func TestEachChangeIsSyncedBeforeItsCallReturns(t *testing.T) {
	if base := os.Getenv(tracedDir); base != "" {
		for _, step := range tracedSteps(base) {
			if err := step.do(); err != nil {
				t.Fatalf("%s: %v", step.name, err)
			}
			fmt.Println("step ends")
		}
		return
	}
	if out, err := exec.Command("strace", "-o", os.DevNull, "true").CombinedOutput(); err != nil {
		testenv.Unavailable(t, "cannot run strace: %v: %s", err, out)
	}
	base, log := must(filepath.EvalSymlinks(t.TempDir())), filepath.Join(t.TempDir(), "trace")
	cmd := exec.Command("strace", "-f", "-y", "--successful-only", "-o", log,
		"-e", "trace=/^(mkdirat|unlinkat|renameat2?|pwrite64|write|fsync|fdatasync|fadvise64)$", os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), tracedDir+"="+base)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	call := regexp.MustCompile(`(mkdir|unlink|rename|write|sync|fadvise)\w*\(.*?` + regexp.QuoteMeta(base) + `/?([^">]*)`)
	traces := strings.Split(string(must(os.ReadFile(log))), `"step ends`)
	for i, step := range tracedSteps(base) {
		var got []string
		for _, match := range call.FindAllStringSubmatch(traces[i], -1) {
			got = append(got, strings.Replace(match[1], "fadvise", "uncache", 1)+" /"+match[2])
		}
		rest := got
		for _, want := range step.want {
			at := slices.Index(rest, want)
			if at < 0 {
				t.Fatalf("%s made the calls %q, want %q among them", step.name, got, step.want)
			}
			rest = rest[at+1:]
		}
	}
}
