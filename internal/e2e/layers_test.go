package e2e

import (
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// importers names, for each package above the storage layer, all the packages that may import
// it. A package that is not named here at all, as a new storage package would not be, may
// therefore import none of them. Tests may import anything.
var importers = map[string][]string{
	// Wiring.
	"internal/cli":    {"cmd/varve"},
	"internal/server": {"internal/cli"},

	// Front ends. The command line prints an offline check as the API describes it, and
	// attach serves its device to the kernel over NBD.
	"internal/admin":     {"internal/server", "internal/cli"},
	"internal/dashboard": {"internal/admin"},
	"internal/metrics":   {"internal/server", "internal/admin"},
	"internal/s3api":     {"internal/server", "internal/admin", "internal/metrics"},
	"nbd":                {"internal/server", "internal/admin", "internal/metrics", "internal/attach"},

	// What runs on a client's machine. The types of package client are also the API's JSON.
	"internal/attach":    {"internal/cli"},
	"internal/image":     {"internal/cli"},
	"internal/nbdclient": {"internal/cli", "internal/attach", "internal/image"},
	"client":             {"internal/cli", "internal/server", "internal/admin", "internal/attach", "bench"},
}

func TestImportsPointOneWay(t *testing.T) {
	list := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")
	list.Dir, list.Stderr = moduleRoot, t.Output()
	out, err := list.Output()
	must(t, err)
	imports := map[string][]string{}
	for line := range strings.Lines(strings.ReplaceAll(string(out), "github.com/varve-storage/varve/", "")) {
		names := strings.Fields(line)
		imports[names[0]] = names[1:]
		// go test reuses a result until a file that the test itself looked at changes.
		must(t, filepath.WalkDir(filepath.Join(moduleRoot, names[0]), func(_ string, _ fs.DirEntry, err error) error { return err }))
	}
	for upper, allowed := range importers {
		if imports[upper] == nil {
			t.Errorf("there is no package %s: correct the table", upper)
		}
		for name := range imports {
			if slices.Contains(imports[name], upper) && !slices.Contains(allowed, name) {
				t.Errorf("%s imports %s, which only %v may: move what they share to a package below both", name, upper, allowed)
			}
		}
	}
}
