package hdfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

// replica returns the number of the datanode that has a block's i'th replica, and its file.
func replica(t *testing.T, c *hdfstest.Cluster, b *block, i int) (number int, path string) {
	t.Helper()
	for number = 1; number <= hdfstest.Datanodes; number++ {
		data := fmt.Sprintf("%s/datanode%d/dfs/data/current/", c.Dir, number)
		if strings.Contains(string(must(os.ReadFile(data+"VERSION"))), b.nodes[i].storageID) {
			for _, dir := range []string{"/current/rbw", "/current/finalized/*/*"} {
				if paths := must(filepath.Glob(fmt.Sprint(data, b.pool, dir, "/blk_", b.id))); len(paths) > 0 {
					return number, paths[0]
				}
			}
		}
	}
	t.Fatalf("replica %d of block %d is nowhere", i, b.id)
	return 0, ""
}

func corrupt(t *testing.T, c *hdfstest.Cluster, b *block, i int, off int64) {
	_, path := replica(t, c, b, i)
	f := must(os.OpenFile(path, os.O_WRONLY, 0))
	expect(t, errors.Join(errorOf(f.WriteAt([]byte("damage"), off)), f.Close()), nil)
}

// pinned returns a reader that will try the replicas in the order of the block that it returns.
func pinned(d store.View, name string) (store.Reader, *block) {
	r := must(d.Open(name))
	must(r.Size())
	return r, r.(*reader).layout.Load().blocks[0]
}

func TestFailures(t *testing.T) {
	t.Parallel()
	const leaseLimit = 12 * time.Second
	c := hdfstest.Private(t, fmt.Sprint("dfs.namenode.lease-hard-limit-sec=", leaseLimit.Seconds()))
	// This store makes no call while the first tests run.
	s, d := ownNew(t, c.URL(), Options{})
	d.SetReplicas(1)
	idle, idleSince := must(d.Create("idle", store.Log)), time.Now()

	t.Run("CorruptReplica", func(t *testing.T) { testCorruptReplica(t, c) })
	t.Run("FrozenDatanode", func(t *testing.T) { testFrozenDatanode(t, c) })
	t.Run("KilledDatanode", func(t *testing.T) { testKilledDatanode(t, c) })
	t.Run("LeaseIsRenewed", func(t *testing.T) {
		time.Sleep(time.Until(idleSince.Add(leaseLimit + leaseInterval)))
		expect(t, errors.Join(idle.Append([]byte("x")), idle.Sync(), idle.Close(), s.Close()), nil)
	})
	t.Run("NamenodeRestart", func(t *testing.T) { testNamenodeRestart(t, c) })
	t.Run("SafeMode", func(t *testing.T) { testSafeMode(t, c) })
}

func testCorruptReplica(t *testing.T, c *hdfstest.Cluster) {
	_, d := ownNew(t, c.URL(), Options{CacheDir: t.TempDir()})
	content := noise(1 << 20)
	w := closed(t, d, "some", content)
	eventually(t, "all replicas are reported", func() bool { return len(located(w).nodes) == 3 })
	r, b := pinned(d, "some")
	corrupt(t, c, b, 0, 100_000)
	corrupt(t, c, b, 1, 900_000)
	reads(t, r, 0, content)
	if slices.ContainsFunc(located(w).nodes, func(node datanode) bool { return node.address == b.nodes[0].address }) {
		t.Error("the namenode was not told of the corrupt replica")
	}

	d.SetReplicas(1)
	closed(t, d, "all", content)
	r, b = pinned(d, "all")
	corrupt(t, c, b, 0, 5000)
	if _, err := r.ReadAt(make([]byte, 10), 5000); err == nil || !strings.Contains(err.Error(), errChecksum.Error()) {
		t.Errorf("a damaged range gave %v", err)
	}
	reads(t, r, 0, content[:4096])
	expect(t, errors.Join(d.Remove("some"), d.Remove("all")), nil)
}

func testFrozenDatanode(t *testing.T, c *hdfstest.Cluster) {
	url, opts := c.URL(), Options{Timeout: 2 * time.Second}
	_, d := ownNew(t, url, opts)
	content := noise(10_000)
	w := synced(t, d, "f", content)
	r, b := pinned(d, "f")
	number, _ := replica(t, c, b, 0)
	pid := must(strconv.Atoi(strings.TrimSpace(string(must(os.ReadFile(fmt.Sprintf("%s/datanode%d.pid", c.Dir, number)))))))
	expect(t, syscall.Kill(pid, syscall.SIGSTOP), nil)
	defer func() { expect(t, syscall.Kill(pid, syscall.SIGCONT), nil) }()

	failed := make(chan error)
	go func() { failed <- w.Sync() }()
	reads(t, r, 0, content)
	// This store has yet to find out, and the frozen datanode is last in its pipeline.
	fresh := openStore(t, url, opts)
	id := must(must(store.Seize(fresh, "other", "second")).Create("g", store.Bulk)).(*writer).id
	added := must(fresh.addBlock(id, nil))
	added.nodes = []datanode{b.nodes[1], b.nodes[2], b.nodes[0]}
	if _, bad, err := fresh.openPipeline(added, stageCreate, 0); err == nil || bad.address != b.nodes[0].address {
		t.Errorf("%s is blamed for %v, not %s", bad.address, err, b.nodes[0].address)
	}
	expect(t, <-failed, os.ErrDeadlineExceeded)
}

func testKilledDatanode(t *testing.T, c *hdfstest.Cluster) {
	url := c.URL()
	s, d := ownNew(t, url, Options{})
	content := noise(300_000)
	w := synced(t, d, "open", content)
	r, b := pinned(d, "open")
	reads(t, r, 0, content)
	d.SetReplicas(hdfstest.Datanodes)
	everywhere := closed(t, d, "everywhere", content)
	eventually(t, "all replicas are reported", func() bool { return len(located(everywhere).nodes) == hdfstest.Datanodes })
	d.SetReplicas(1)
	only := closed(t, d, "only", content)
	number, _ := replica(t, c, b, 0)
	for located(only).nodes[0].address != b.nodes[0].address {
		expect(t, d.Remove("only"), nil)
		only = closed(t, d, "only", content)
	}
	c.KillDatanode(t, number)

	// Each store has to find out for itself, wherever in the pipeline the datanode is.
	for range 8 {
		_, d := ownNew(t, c.URL(), Options{})
		if nodes := synced(t, d, "new", content).pipeline.Load().block.nodes; len(nodes) != 3 {
			t.Errorf("a new file has %d replicas", len(nodes))
		}
	}
	reads(t, r, 0, content)
	holds(t, openStore(t, url, Options{}).View("d"), "open", content)
	unmark(everywhere)
	expect(t, d.Settle("everywhere"), nil)
	holds(t, d, "everywhere", content)
	if err := errors.Join(w.Append([]byte("x")), w.Sync()); err == nil || errors.Is(err, store.ErrFenced) || w.Sync() == nil {
		t.Fatalf("a writer that lost a datanode gave %v, or synced later", err)
	}
	reads(t, r, 0, content)
	eventually(t, "the lease is recovered", func() bool { return isClosed(w) })
	reads(t, must(d.Open("open")), 0, content)
	eventually(t, "Usage shows the loss", func() bool {
		usage := must(s.Usage())
		return usage.UnderReplicatedBlocks > 0 && usage.MissingBlocks > 0
	})

	got, waited := make([]byte, len(content)), make(chan error)
	go func() { waited <- errorOf(must(d.Open("only")).ReadAt(got, 0)) }()
	c.StartDatanode(t, number)
	if err := <-waited; err != nil || !slices.Equal(got, content) {
		t.Fatalf("a read that waited for the datanode gave %v, or wrong bytes", err)
	}
}

func testNamenodeRestart(t *testing.T, c *hdfstest.Cluster) {
	url := c.URL()
	s, d := ownNew(t, url, Options{})
	log := synced(t, d, "log", []byte("before"))
	synced(t, must(store.Seize(s, "left", "first")), "open", []byte("synced"))
	closed(t, d, "0", []byte("0"))

	restarted := make(chan struct{})
	var load sync.WaitGroup
	repeat := func(step func(i int) error) {
		load.Go(func() {
			for i, last := 0, false; !last; i++ {
				select {
				case <-restarted:
					last = true
				case <-time.After(20 * time.Millisecond):
				}
				if err := step(i); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	repeat(func(i int) error {
		w, err := d.Create(fmt.Sprint(i+1), store.Bulk)
		if err != nil {
			return err
		}
		return errors.Join(w.Append([]byte("x")), w.Sync(), w.Close(), d.Remove(fmt.Sprint(i)))
	})
	repeat(func(int) error {
		r, err := s.View("d").Open("log")
		if err != nil {
			return err
		}
		return errors.Join(errorOf(r.ReadAt(make([]byte, 6), 0)), d.Check(), errorOf(s.Usage()))
	})
	func() {
		defer load.Wait()
		defer close(restarted)
		c.RestartNamenode(t)
	}()

	expect(t, errors.Join(log.Append([]byte(" after")), log.Sync(), log.Close()), nil)
	holds(t, s.View("d"), "log", []byte("before after"))
	holds(t, must(store.Seize(s, "left", "second")), "open", []byte("synced"))
}

func testSafeMode(t *testing.T, c *hdfstest.Cluster) {
	s, d := ownNew(t, c.URL(), Options{})
	_, brief := ownNew(t, c.URL(), Options{RetryTime: time.Second})
	const leave, enter = 1, 2
	must(s.namenode.call("setSafeMode", message{}.withNumber(1, enter)))
	created := make(chan error)
	go func() { created <- errorOf(d.Create("f", store.Bulk)) }()
	if _, err := brief.Create("f", store.Bulk); !errors.Is(err, errGaveUp) || !strings.Contains(err.Error(), "safe mode") {
		t.Errorf("a call that ran out of time gave %v", err)
	}
	must(s.namenode.call("setSafeMode", message{}.withNumber(1, leave)))
	expect(t, <-created, nil)
}
