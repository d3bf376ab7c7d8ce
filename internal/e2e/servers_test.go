package e2e

import (
	"encoding/json"
	"errors"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/nbdtest"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
	"github.com/varve-storage/varve/internal/testenv"
)

var shortLease = []string{"--lease", "4s"}

// eventually waits for something that a server does by itself.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for hung := time.Now().Add(2 * time.Minute); !done(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(hung) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func (s *server) status() (status client.Status) {
	s.t.Helper()
	must(s.t, json.Unmarshal(s.varve("status", "--json"), &status))
	return status
}

// refuses checks that the server sends a client of a volume to its owner.
func (s *server) refuses(name string, owner *server) {
	s.t.Helper()
	if _, err := nbdtest.Dial("tcp", s.tcpAddress, name); err == nil || !strings.Contains(err.Error(), owner.tcpAddress) {
		s.t.Fatalf("got %v, want a refusal that names %s", err, owner.tcpAddress)
	}
}

// takeOver connects as a client that retries would.
func (s *server) takeOver() (c *nbdtest.Client) {
	s.t.Helper()
	eventually(s.t, "a takeover", func() bool {
		var err error
		c, err = nbdtest.Dial("tcp", s.tcpAddress, volumeName)
		return err == nil
	})
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestServersShareHDFS(t *testing.T) {
	store, r := hdfstest.Shared(t).URL(), newRandom(t)
	a, b := serveStore(t, store, 8*mib), join(t, store, "--cache-dir", t.TempDir(), "--cache-size", "16M")
	base, c := randomBytes(r, 8*mib), a.dial()
	must(t, c.Write(base, 0, false))
	b.refuses(volumeName, a)

	// Commands reach the owner, and what a server is asked to make is its own.
	b.varve("snapshot", "create", volumeName+"@base")
	b.varve("snapshot", "clone", volumeName+"@base", "clone")
	b.varve("volume", "set", volumeName, "--replicas", "2")
	a.refuses("clone", b)
	status := b.status()
	if v := status.Volumes; len(status.Servers) != 2 || status.StoreFreeBytes == 0 || len(v) != 2 ||
		v[0].Server != status.Server || v[1].Server == status.Server || len(v[1].Clients) != 1 || v[1].Replicas != 2 {
		t.Fatalf("%+v", status)
	}

	// The clone reads on while the files under it are rewritten, and outlives its parent.
	clone := b.dialExport("clone")
	for i := range int64(3) {
		expect(t, clone, i*2*mib, base[i*2*mib:][:2*mib])
		must(t, c.Write(randomBytes(r, 4*mib), 0, true))
		b.varve("volume", "compact", volumeName)
	}
	latest := read(t, c, 0, 8*mib)
	copy(latest, "unflushed")
	must(t, c.Write(latest[:9], 0, false))
	b.varve("volume", "move", volumeName)
	if c.Flush() == nil {
		t.Fatal("the old owner acknowledged a flush")
	}
	c = b.dial()
	expect(t, c, 0, latest)
	must(t, c.Write(base[:mib], 0, false))
	expect(t, clone, 0, base)

	// A server that stops is not waited for.
	b.stop()
	c = a.dial()
	expect(t, c, 0, base[:mib])
	must(t, c.Close())
	eventually(t, "the client to be gone", func() bool { return len(a.volume().Clients) == 0 })
	a.varve("volume", "delete", volumeName)
	expect(t, a.dialExport("clone"), 0, base)
}

func TestAFrozenOwnerOnHDFSIsFenced(t *testing.T) {
	store, r := hdfstest.Shared(t).URL(), newRandom(t)
	a, b := serveStore(t, store, 4*mib, shortLease...), join(t, store, shortLease...)
	model, old, idle := randomBytes(r, 4*mib), a.dial(), a.dial()
	must(t, old.Write(model, 0, true))                       // which leaves a data file open
	must(t, old.Write(model[:blockBytes], blockBytes, true)) // and a log
	copy(model[blockBytes:], model[:blockBytes])
	must(t, a.process.Process.Signal(syscall.SIGSTOP))

	c := b.takeOver()
	expect(t, c, 0, model)
	copy(model, "new owner")
	must(t, c.Write(model[:9], 0, true))
	late := make(chan error, 2)
	go func() { late <- old.Write([]byte("old owner"), 0, true) }()
	go func() { late <- idle.Flush() }()
	must(t, a.process.Process.Signal(syscall.SIGCONT))
	if first, second := <-late, <-late; first == nil || second == nil {
		t.Fatal("the old owner acknowledged a commit")
	}
	eventually(t, "the old owner to drop its clients", func() bool {
		err := idle.Read(make([]byte, 1), 0)
		return err != nil && !errors.Is(err, syscall.EIO)
	})
	a.refuses(volumeName, b)
	a.stop()
	b.crash()
	expect(t, b.takeOver(), 0, model)
}

func TestOneOfTwoServersOnHDFSWinsARace(t *testing.T) {
	store := hdfstest.Shared(t).URL()
	owner, racers := serveStore(t, store, mib, shortLease...), []*server{join(t, store, shortLease...), join(t, store, shortLease...)}
	data := randomBytes(newRandom(t), mib)
	must(t, owner.dial().Write(data, 0, true))
	owner.kill()
	clients := make([]*nbdtest.Client, len(racers))
	eventually(t, "a winner", func() bool {
		var wg sync.WaitGroup
		for i, s := range racers {
			wg.Go(func() { clients[i], _ = nbdtest.Dial("tcp", s.tcpAddress, volumeName) })
		}
		wg.Wait()
		return clients[0] != nil || clients[1] != nil
	})
	winner := 0
	if clients[0] == nil {
		winner = 1
	} else if clients[1] != nil {
		t.Fatal("both servers serve the volume")
	}
	racers[1-winner].refuses(volumeName, racers[winner])
	expect(t, clients[winner], 0, data)
	must(t, errors.Join(clients[winner].Write(data[:1], 0, true), clients[winner].Close()))
}

func TestFioVerifiesThroughHDFSFailures(t *testing.T) {
	testenv.Need(t, "fio")
	cluster := hdfstest.Private(t)
	s := serveStore(t, cluster.URL(), 32*mib, "--write-cache", "4M", "--read-cache", "1M", "--http", freeAddress(t))
	fio := func(options ...string) *exec.Cmd {
		return command(t, "fio", append([]string{"--name=job", "--ioengine=nbd", "--uri=" + s.uri("unix"), "--size=32M", "--rw=randwrite",
			"--bs=16k", "--iodepth=8", "--fsync=16", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"}, options...)...)
	}
	// fio runs pass after pass, until one has begun after the fault.
	under := func(fault func()) {
		t.Helper()
		over, ended := make(chan struct{}), make(chan error, 1)
		go func() {
			for last := false; !last; {
				select {
				case <-over:
					last = true
				default:
				}
				if out, err := fio("--verify_backlog=256").CombinedOutput(); err != nil {
					ended <- errors.Join(err, errors.New(string(out)))
					return
				}
			}
			ended <- nil
		}()
		before := s.volume().StoredBytes
		eventually(t, "fio to write", func() bool { return s.volume().StoredBytes != before })
		fault()
		close(over)
		must(t, <-ended)
	}
	under(func() {
		whole := s.status().StoreTotalBytes
		cluster.KillDatanode(t, 1)
		eventually(t, "status to show the loss", func() bool {
			status := s.status()
			return status.StoreError == "" && status.StoreTotalBytes < whole
		})
	})
	under(func() { cluster.RestartNamenode(t) })
	want := read(t, s.dial(), 0, 32*mib)
	must(t, s.dial().Flush())
	s.crash()
	expect(t, s.dial(), 0, want)
	output(t, fio("--verify_only"))
}

func TestBadHDFSLocationsAreExplained(t *testing.T) {
	cluster := hdfstest.Shared(t)
	private := cluster.URL()
	serveStore(t, private, mib).stop()
	for _, test := range []struct{ store, user, want string }{
		{"hdfs://" + freeAddress(t) + "/varve", "", "check that HDFS is running"},
		{"hdfs:/varve", "", "hdfs://HOST:PORT/PATH"},
		{private, "stranger", "HADOOP_USER_NAME"},
	} {
		cmd := varve(t, "serve", "--store", test.store, "--nbd", "127.0.0.1:0", "--http", "127.0.0.1:0", "--s3", "127.0.0.1:0")
		if test.user != "" {
			cmd.Env = append(cmd.Env, "HADOOP_USER_NAME="+test.user)
		}
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() < 1 || !strings.Contains(string(out), test.want) {
			t.Errorf("%s: %v, with no %q in: %s", test.store, cmd.ProcessState, test.want, out)
		}
	}
}
