package scrub

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// The tests run in synctest's time, at a rate at which a block takes about a second.
const rate = datafile.BlockRecordBytes

var discard = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func block(address uint64) []byte {
	return bytes.Repeat([]byte{byte(address + 1)}, datafile.BlockBytes)
}

// fill creates a set with a file for each count of blocks. Its Meta is the time of its last check.
func fill(t *testing.T, s *mem.Store, name string, checked time.Time, counts ...uint64) {
	t.Helper()
	dir, err := store.Seize(s, "sets/"+name, "test")
	must(t, err)
	meta, err := json.Marshal(checked)
	must(t, err)
	set, err := fileset.Create(dir, meta, 0, discard)
	must(t, err)
	appender, next := set.Appender(datafile.Data, 1<<20, &fileset.Counters{}), uint64(0)
	for i, count := range counts {
		batch := datafile.Batch{Seq: uint64(i + 1), Runs: []datafile.Run{{Kind: datafile.Written, Address: next, Count: count}}}
		for end := next + count; next < end; next++ {
			batch.Payloads = append(batch.Payloads, block(next))
		}
		_, err := appender.Commit(batch)
		must(t, err)
		appender.Finish()
	}
	must(t, set.Save())
	set.Close()
}

// flip damages a block, or mends it again.
func flip(s *mem.Store, address uint64) {
	for path := range s.Files() {
		s.Damage(path, func(p []byte) []byte {
			if at := bytes.Index(p, block(address)[:1000]); at >= 0 {
				p[at+2000] ^= 0xff
			}
			return p
		})
	}
}

// server scrubs all the sets of a store, as their owner.
type server struct {
	*Scrubber
	store    *mem.Store
	jobs     map[string]*Job
	sets     map[string]*fileset.Set
	scrubbed atomic.Int64
	halt     func()

	mu       sync.Mutex // guards the rest
	findings map[string][]*fileset.Findings
	log      strings.Builder
}

func (s *server) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *server) logged(text string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Count(s.log.String(), text)
}

// passes returns the findings of each pass over a set that this server has finished.
func (s *server) passes(name string) []*fileset.Findings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.findings[name]
}

func start(t *testing.T, memory *mem.Store, interval time.Duration) *server {
	t.Helper()
	s := &server{store: memory, jobs: map[string]*Job{}, sets: map[string]*fileset.Set{}, findings: map[string][]*fileset.Findings{}}
	logger := slog.New(slog.NewTextHandler(s, nil))
	s.Scrubber = New(Config{Interval: interval, Rate: rate, Tick: time.Second, Logger: logger})
	names, err := memory.Dirs("sets")
	must(t, err)
	for _, name := range names {
		dir, err := store.Seize(memory, "sets/"+name, "test")
		must(t, err)
		set, err := fileset.Open(dir, discard)
		must(t, err)
		_, err = set.Recover()
		must(t, err)
		var last time.Time
		must(t, json.Unmarshal(set.Meta(), &last))
		s.sets[name] = set
		s.jobs[name] = s.Register(Subject{
			Name: name, Dir: memory.View("sets/" + name), ScrubbedBytes: &s.scrubbed, Logger: logger,
			Open: func() error {
				s.jobs[name].Attach(set)
				return nil
			},
			Report: func(set *fileset.Set, found *fileset.Findings) error { return s.report(name, set, found) },
		}, last, set.Peek())
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	s.halt = func() { cancel(); running.Wait() }
	t.Cleanup(s.halt)
	return s
}

func (s *server) report(name string, set *fileset.Set, found *fileset.Findings) error {
	sound := len(found.Damaged)+len(found.Losses) == 0
	meta, err := json.Marshal(found.Pass.Started)
	s.jobs[name].Record(set, found.Pass, sound, func() {
		if sound && err == nil {
			err = set.SetMeta(meta)
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.findings[name] = append(s.findings[name], found)
	return err
}

// kill returns what a kill -9 leaves.
func (s *server) kill() *mem.Store {
	s.halt()
	return s.store.Kill()
}

// stop returns what a clean stop leaves.
func (s *server) stop() *mem.Store {
	s.halt()
	for _, j := range s.jobs {
		j.Detach(true)
	}
	return s.store.Kill()
}
