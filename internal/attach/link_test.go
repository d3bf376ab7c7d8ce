package attach

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdproto"
	"github.com/varve-storage/varve/nbd"
)

const diskBytes = 1 << 20

var quiet = slog.New(slog.DiscardHandler)

// cachingServer loses what was not flushed whenever it stops.
type cachingServer struct {
	t      *testing.T
	socket string
	server *nbd.Server

	mu              sync.Mutex // guards the rest
	cached, durable []byte
	epoch           string
	readOnly, gone  bool
	flushes         int
	positions       []nbdproto.Position
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s *cachingServer) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *cachingServer) List(nbd.Client) ([]string, error)           { return nil, nil }
func (s *cachingServer) Open(string, nbd.Client) (nbd.Device, error) { return s, nil }
func (s *cachingServer) Close() error                                { return nil }
func (s *cachingServer) Epoch() string                               { return s.epoch }
func (s *cachingServer) ReadOnly() bool                              { return s.readOnly }

func (s *cachingServer) Positions() (positions []nbdproto.Position) {
	s.locked(func() { positions = slices.Clone(s.positions) })
	return positions
}

func (s *cachingServer) Size() (n int64) {
	s.locked(func() { n = int64(len(s.cached)) })
	return n
}

func (s *cachingServer) ReadAt(p []byte, off int64) (n int, _ error) {
	s.locked(func() { n = copy(p, s.cached[off:]) })
	return n, nil
}

func (s *cachingServer) WriteAt(p []byte, off int64) (n int, _ error) {
	s.locked(func() { n = copy(s.cached[off:], p) })
	return n, nil
}

func (s *cachingServer) Trim(off, length int64) error {
	s.locked(func() { clear(s.cached[off : off+length]) })
	return nil
}

func (s *cachingServer) Commit() error {
	s.locked(func() {
		s.durable, s.flushes = slices.Clone(s.cached), s.flushes+1
		s.positions[len(s.positions)-1].Seq++
	})
	return nil
}

func (s *cachingServer) start() {
	listener, err := net.Listen("unix", s.socket)
	must(s.t, err)
	listener.(*net.UnixListener).SetUnlinkOnClose(false) // which could come after the next start
	s.locked(func() { s.cached = slices.Clone(s.durable) })
	server := nbd.NewServer(s, nbd.Options{Logger: quiet})
	s.server = server
	go func() { _ = server.Serve(listener) }()
}

func (s *cachingServer) kill() {
	must(s.t, s.server.Shutdown(context.Background()))
	must(s.t, os.RemoveAll(s.socket))
}

func setUp(t *testing.T, wait time.Duration) (*cachingServer, *relay) {
	dir, err := os.MkdirTemp("", "varve") // t.TempDir can be too long for a socket's path
	must(t, err)
	s := &cachingServer{t: t, socket: filepath.Join(dir, "nbd"), durable: make([]byte, diskBytes), epoch: "first", positions: []nbdproto.Position{{Term: 1, Seq: 10}}}
	s.start()
	l, err := openLink(t.Context(), Options{Name: "disk0", Connections: 3, Wait: wait, Locate: func(context.Context) (_ []string, err error) {
		s.locked(func() {
			if s.gone {
				err = Gone{errors.New("no such volume")}
			}
		})
		return []string{"unix:" + filepath.Join(dir, "dead"), "unix:" + s.socket}, err
	}}, quiet)
	must(t, err)
	t.Cleanup(func() {
		l.fail(context.Canceled)
		s.kill()
		must(t, os.RemoveAll(dir))
	})
	return s, newRelay(l)
}

func write(t *testing.T, r *relay, text string, off int64) {
	t.Helper()
	_, err := r.WriteAt([]byte(text), off)
	must(t, err)
}

func TestAFlushCoversWhatKilledServersLost(t *testing.T) {
	s, r := setUp(t, time.Minute)
	write(t, r, "aaaaaaaa", 0)
	must(t, r.Commit())
	write(t, r, "bbbbbb", 1)
	must(t, r.Trim(2, 4))
	for _, text := range []string{"cc", "d"} {
		write(t, r, text, 3)
		s.kill()
		s.start()
	}
	must(t, r.Commit())
	s.kill()
	if got, want := string(s.durable[:8]), "ab\x00dc\x00ba"; got != want {
		t.Errorf("the server has %q, want %q", got, want)
	}
	if n := r.link.journal.size(); n != 0 {
		t.Errorf("the journal has %d bytes after a flush", n)
	}
}

func TestConcurrentWritersSeeNoKill(t *testing.T) {
	s, r := setUp(t, time.Minute)
	const writers, kills = 8, 20
	var group sync.WaitGroup
	stop, wrote := make(chan struct{}), make(chan struct{})
	for w := range int64(writers) {
		group.Go(func() {
			got := make([]byte, 4096)
			for round := 1; ; round++ {
				want := bytes.Repeat([]byte{byte(round)}, len(got))
				_, err := r.WriteAt(want, w*4096)
				if round%7 == 0 {
					err = errors.Join(err, r.Commit())
				}
				if _, readErr := r.ReadAt(got, w*4096); err != nil || readErr != nil || !bytes.Equal(got, want) {
					t.Errorf("writer %d read %d after writing %d: %v, %v", w, got[0], want[0], err, readErr)
				}
				select {
				case <-stop:
					return
				case wrote <- struct{}{}:
				}
			}
		})
	}
	for range kills {
		for range 5 * writers {
			<-wrote
		}
		s.kill()
		s.start()
	}
	close(stop)
	group.Wait()
}

func TestNothingReachesAnotherVolume(t *testing.T) {
	for want, change := range map[string]func(*cachingServer){
		"restored": func(s *cachingServer) { s.epoch = "second" },
		"shrunk":   func(s *cachingServer) { s.durable = s.durable[:diskBytes/2] },
		"revoked":  func(s *cachingServer) { s.readOnly = true },
		"deleted":  func(s *cachingServer) { s.gone, s.epoch = true, "second" },
	} {
		t.Run(want, func(t *testing.T) {
			s, r := setUp(t, time.Minute)
			write(t, r, "old", 0)
			s.kill()
			s.locked(func() { change(s) })
			if want != "deleted" {
				s.start()
			}
			if _, err := r.WriteAt([]byte("new"), 0); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("a write gave %v", err)
			}
			if r.Commit() == nil || r.link.close() == nil {
				t.Error("a flush succeeded")
			}
			if s.kill(); want != "deleted" && s.cached[0] != 0 {
				t.Errorf("the volume has %q", s.cached[:3])
			}
		})
	}
}

func TestNothingReachesAnOlderCopy(t *testing.T) {
	ownFlush := func(t *testing.T, _ *cachingServer, r *relay) { must(t, r.Commit()) }
	anothersFlush := func(t *testing.T, s *cachingServer, r *relay) {
		must(t, s.Commit())
		_, err := r.link.currentSize()
		must(t, err)
	}
	for name, test := range map[string]struct {
		flush func(*testing.T, *cachingServer, *relay)
		after []nbdproto.Position // the flush reaches {1, 11}
		want  string
	}{
		"the same store":          {ownFlush, []nbdproto.Position{{Term: 1, Seq: 11}, {Term: 2, Seq: 12}}, ""},
		"before the last flush":   {ownFlush, []nbdproto.Position{{Term: 1, Seq: 10}}, "older copy"},
		"before another's flush":  {anothersFlush, []nbdproto.Position{{Term: 1, Seq: 10}}, "older copy"},
		"before the attachment":   {func(*testing.T, *cachingServer, *relay) {}, []nbdproto.Position{{Term: 1, Seq: 9}}, "older copy"},
		"written to since":        {ownFlush, []nbdproto.Position{{Term: 1, Seq: 10}, {Term: 2, Seq: 50}}, "older copy"},
		"served by an old server": {ownFlush, nil, "cannot say"},
	} {
		t.Run(name, func(t *testing.T) {
			s, r := setUp(t, time.Minute)
			test.flush(t, s, r)
			write(t, r, "unflushed", 0)
			s.kill()
			s.locked(func() { s.positions = test.after })
			s.start()
			_, err := r.ReadAt(make([]byte, 1), 0)
			if s.kill(); test.want == "" {
				must(t, err)
			} else if err == nil || !strings.Contains(err.Error(), test.want) || s.cached[0] != 0 {
				t.Errorf("a read gave %v, and the volume has %q", err, s.cached[:9])
			}
		})
	}
}

func TestTheWaitForAServerEnds(t *testing.T) {
	s, r := setUp(t, 50*time.Millisecond)
	s.kill()
	if _, err := r.ReadAt(make([]byte, 1), 0); err == nil || !strings.Contains(err.Error(), "no server answered") {
		t.Errorf("a read gave %v", err)
	}
	if s.start(); r.Commit() == nil {
		t.Error("a device that had failed came back")
	}
}

func TestTheJournalIsBounded(t *testing.T) {
	s, r := setUp(t, time.Minute)
	for range maxJournalBytes/diskBytes + 2 {
		write(t, r, strings.Repeat("x", diskBytes), 0)
		if n := r.link.journal.size(); n > maxJournalBytes+diskBytes+changeOverheadBytes {
			t.Fatalf("the journal has %d bytes", n)
		}
	}
	must(t, r.link.close())
	if s.kill(); s.flushes != 2 {
		t.Errorf("%d flushes, want one for room and one to close", s.flushes)
	}
}
