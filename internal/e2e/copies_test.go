package e2e

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/varve-storage/varve/internal/testenv"
)

// Each night the stopped or killed store is copied over the copy of the night before. That
// has been tried out on some nights, and on others still has its old files.
func TestNightlyCopiesWithTheUsualTools(t *testing.T) {
	ways := map[string]string{"rsync": `rsync -a "$0/" "$1/"`}
	if testenv.LongEnabled() {
		ways = map[string]string{
			"rsync":                 ways["rsync"],
			"rsync in place":        `rsync -a --inplace "$0/" "$1/"`,
			"rsync sparse, pruned":  `rsync -rtSm --chmod=Fa-w --exclude='.*' "$0/" "$1/"`,
			"rsync with hard links": `rsync -a --link-dest="$0" "$0/" "$1/"`,
			"cp -r":                 `cp -r "$0"/* "$1"`,
			"cp -a":                 `cp -a "$0/." "$1"`,
			"cp -al":                `cp -alf "$0/." "$1"`,
			"tar":                   `tar -C "$0" -cf - . | tar -C "$1" -xf -`,
		}
	}
	for name, script := range ways {
		t.Run(name, func(t *testing.T) {
			testenv.Need(t, "rsync", "tar")
			t.Parallel()
			const sizeBytes = 256 << 10
			r, live, backup := newRandom(t), join(t, t.TempDir()), t.TempDir()
			for night := range 4 {
				passing := fmt.Sprint("night", night)
				if night > 0 {
					live.start()
					last := fmt.Sprint("night", night-1)
					live.varve("user", "delete", last)
					live.varve("volume", "delete", last)
					live.varve("bucket", "delete", last)
				}
				live.varve("user", "add", passing)
				live.varve("volume", "create", passing, "--size", "1M")
				live.varve("bucket", "create", passing)
				if night == 2 {
					live.varve("volume", "delete", volumeName)
					live.varve("object", "delete", "kept/key")
					live.varve("bucket", "delete", "kept")
				}
				if night%2 == 0 {
					live.varve("volume", "create", volumeName, "--size", fmt.Sprint(sizeBytes))
					live.varve("bucket", "create", "kept")
				}
				model, c := randomBytes(r, sizeBytes), live.dial()
				must(t, c.Write(model, 0, true))
				must(t, c.Close())
				putObject(t, live.client(administrator), "kept", "key", model)
				if night == 2 {
					live.kill()
				} else {
					live.varve("volume", "compact", volumeName)
					live.stop()
				}
				run(t, "sh", "-c", script, live.store, backup)
				if night%2 == 0 {
					continue
				}

				output(t, varve(t, "volume", "check", volumeName, "--store", backup))
				output(t, varve(t, "bucket", "check", "kept", "--store", backup))
				output(t, varve(t, "user", "check", "--store", backup))
				s := join(t, backup)
				expect(t, s.dial(), 0, model)
				expectBytes(t, "the object", getObject(t, s.client(administrator), "kept", "key"), model)
				for _, kind := range []string{"user", "volume", "bucket"} {
					if list := s.varve(kind, "list"); bytes.Count(list, []byte("\nnight")) != 1 || !bytes.Contains(list, []byte(passing)) {
						t.Errorf("on night %d, %s list gives:\n%s", night, kind, list)
					}
				}
				s.stop()
			}
			if entries, err := os.ReadDir(backup + "/leftovers"); err != nil || len(entries) == 0 {
				t.Errorf("what was deleted has not been set aside: %v", err)
			}
		})
	}
}
