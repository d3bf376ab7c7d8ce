// Package hdfstest gives tests a real HDFS cluster, run by scripts/hdfs-cluster.
//
// A test is skipped if java or mvn is missing, and fails instead when CI=true.
// A cluster is stopped and deleted when the test binary ends, however it ends.
package hdfstest

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/varve-storage/varve/internal/testenv"
)

// Datanodes is how many a cluster has. They are numbered from 1.
const Datanodes = 4

// Cluster is a running cluster.
type Cluster struct {
	// Dir has the settings in conf, and for each daemon NAME its data in NAME, with
	// NAME.pid and NAME.log beside it. The names are namenode, datanode1 and so on.
	Dir string
	// Address is the namenode's HOST:PORT.
	Address string

	private bool
	guard   *exec.Cmd
	leash   io.Closer // the guard stops the cluster when this closes
}

// script is looked for at start-up, since a test may change the working directory.
var script = findScript()

func findScript() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if path, err := exec.LookPath(filepath.Join(dir, "scripts", "hdfs-cluster")); err == nil {
			return path
		}
	}
	return "hdfs-cluster"
}

var shared = sync.OnceValues(func() (*Cluster, error) {
	if dir := os.Getenv("VARVE_TEST_HDFS"); dir != "" {
		c := &Cluster{Dir: dir}
		return c, c.readAddress()
	}
	return start(nil)
})

// Shared returns a cluster that tests must not disturb: the running one in the
// directory that VARVE_TEST_HDFS names, or else one for this test binary.
func Shared(t testing.TB) *Cluster {
	t.Helper()
	requireTools(t)
	c, err := shared()
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// Private starts a cluster for one test and its subtests. The settings are
// Hadoop's, each NAME=VALUE.
func Private(t testing.TB, settings ...string) *Cluster {
	t.Helper()
	requireTools(t)
	c, err := start(settings)
	if err != nil {
		t.Fatal(err)
	}
	c.private = true
	t.Cleanup(func() {
		if err := c.stop(); err != nil {
			t.Errorf("stop the cluster in %s: %v", c.Dir, err)
		}
	})
	return c
}

func requireTools(t testing.TB) {
	t.Helper()
	testenv.Long(t)
	testenv.Need(t, "java", "mvn")
}

// guardScript starts the cluster too, so that it cannot stop it half way through the start.
const guardScript = `trap '' PIPE
"$0" start "$1" </dev/null 2>&1 || echo failed
exec >/dev/null
cat
"$0" stop "$1" && rm -rf "$1"`

func start(settings []string) (*Cluster, error) {
	dir, err := os.MkdirTemp("", "varve-hdfs-")
	if err != nil {
		return nil, err
	}
	c := &Cluster{Dir: dir, guard: exec.Command("sh", "-c", guardScript, script, dir)}
	c.guard.Env = append(os.Environ(), "HDFS_CLUSTER_SETTINGS="+strings.Join(settings, " "))
	// In a group of its own, the guard survives an interrupt of the tests.
	c.guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	leash, leashErr := c.guard.StdinPipe()
	stdout, stdoutErr := c.guard.StdoutPipe()
	if err := errors.Join(leashErr, stdoutErr, c.guard.Start()); err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	c.leash = leash
	output, err := io.ReadAll(stdout)
	if err != nil || strings.HasSuffix(string(output), "failed\n") {
		return nil, errors.Join(fmt.Errorf("start a cluster: %s", output), err, c.stop())
	}
	return c, c.readAddress()
}

func (c *Cluster) stop() error { return errors.Join(c.leash.Close(), c.guard.Wait()) }

func (c *Cluster) readAddress() error {
	url, err := os.ReadFile(filepath.Join(c.Dir, "url"))
	c.Address = strings.TrimPrefix(strings.TrimSpace(string(url)), "hdfs://")
	return err
}

// URL returns the location of a store that does not exist yet.
func (c *Cluster) URL() string { return "hdfs://" + c.Address + "/test/" + rand.Text() }

// OpenFiles asks the namenode, through Hadoop's own tool, for the paths of the files that are open
// for writing below a location.
func (c *Cluster) OpenFiles(t testing.TB, location string) (paths []string) {
	t.Helper()
	output, err := exec.Command(script, "open-files", c.Dir).CombinedOutput()
	if err != nil || !strings.Contains(string(output), "Open File Path") {
		t.Fatalf("open-files: %v\n%s", err, output)
	}
	for _, field := range strings.Fields(string(output)) {
		if strings.HasPrefix("hdfs://"+c.Address+field, location+"/") {
			paths = append(paths, field)
		}
	}
	return paths
}

// KillDatanode kills a datanode of a private cluster. The namenode notices after 11 s.
func (c *Cluster) KillDatanode(t testing.TB, n int) {
	t.Helper()
	c.disturb(t, "kill-datanode", c.Dir, strconv.Itoa(n))
}

// StartDatanode returns once the datanode has reported its blocks.
func (c *Cluster) StartDatanode(t testing.TB, n int) {
	t.Helper()
	c.disturb(t, "start-datanode", c.Dir, strconv.Itoa(n))
}

// RestartNamenode kills the namenode of a private cluster, and returns once a new one has left safe mode.
func (c *Cluster) RestartNamenode(t testing.TB) {
	t.Helper()
	c.disturb(t, "restart-namenode", c.Dir)
}

func (c *Cluster) disturb(t testing.TB, args ...string) {
	t.Helper()
	if !c.private {
		t.Fatalf("%s needs a cluster from hdfstest.Private", args[0])
	}
	if output, err := exec.Command(script, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", args[0], err, output)
	}
}
