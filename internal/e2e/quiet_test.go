package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

func TestAQuietVolumeWithAClientHasNoFileOpenOnHDFS(t *testing.T) {
	t.Parallel()
	cluster, r := hdfstest.Shared(t), newRandom(t)
	store := cluster.URL()
	s := serveStore(t, store, 4*mib)
	model, c := randomBytes(r, 4*mib), s.dial()
	must(t, c.Write(model, 0, true)) // which opens a data file

	// Writes go on while the namenode is asked, so a slow machine cannot miss the open files.
	var open []string
	eventually(t, "a data file and a log to be open", func() bool {
		copy(model, randomBytes(r, blockBytes))
		must(t, c.Write(model[:blockBytes], 0, true))
		open = cluster.OpenFiles(t, store+"/volumes")
		return slices.ContainsFunc(open, func(path string) bool { return strings.HasSuffix(path, ".data") }) &&
			slices.ContainsFunc(open, func(path string) bool { return strings.HasSuffix(path, ".log") })
	})
	t.Logf("open after a write: %v", open)

	time.Sleep(55 * time.Second)
	eventually(t, "the volume's files to be closed", func() bool {
		expect(t, c, 0, model) // which does not count as a write
		return len(cluster.OpenFiles(t, store+"/volumes")) == 0
	})
	if clients := s.volume().Clients; len(clients) != 1 {
		t.Fatalf("the volume's clients are %v", clients)
	}

	// The same connection writes again, and that is durable.
	copy(model, "after the rest")
	must(t, c.Write(model[:blockBytes], 0, true))
	s.crash()
	expect(t, s.takeOver(), 0, model)
}
