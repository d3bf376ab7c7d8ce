package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/mem"
)

// The tests run in synctest's time, on a kind of their own: a tape, which is a row of batches of
// which those up to some number have been cut off, and so are dead.

const batchBlocks = 16

var (
	background  = context.Background()
	discard     = slog.New(slog.DiscardHandler)
	errClosed   = errors.New("closed")
	errInjected = errors.New("injected fault")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// label is a tape's Meta, and with Batches its summary.
type label struct {
	Scrubbed time.Time `json:"scrubbed"`
	Cut      uint64    `json:"cut"`
	Alarm    time.Time `json:"alarm,omitzero"` // when it has work of its own
	Batches  uint64    `json:"-"`
}

func (l label) LastScrub() time.Time { return l.Scrubbed }
func (label) Incomplete() bool       { return false }
func (l label) due() bool            { return !l.Alarm.IsZero() && time.Now().After(l.Alarm) }

type tape struct {
	server    *server
	set       *fileset.Set
	compactor *compaction.Compactor

	mu       sync.Mutex // guards the rest
	label    label
	appender *fileset.Appender
	cause    error
}

func (p *tape) append(t *testing.T) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	must(t, p.cause)
	p.label.Batches++
	batch := datafile.Batch{Seq: p.label.Batches, Runs: []datafile.Run{{Kind: datafile.Written, Count: batchBlocks}}}
	for range batchBlocks {
		batch.Payloads = append(batch.Payloads, []byte(strings.Repeat("x", datafile.BlockBytes)))
	}
	_, err := p.appender.Commit(batch)
	must(t, err)
	p.compactor.Wrote()
}

func (p *tape) edit(change func(*label)) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.label)
	meta, err := json.Marshal(p.label)
	return errors.Join(err, p.set.SetMeta(meta))
}

func (p *tape) current() label {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.label
}

func (p *tape) Compactor() *compaction.Compactor { return p.compactor }
func (p *tape) Busy() bool                       { return p.server.busy.Load() }

func (p *tape) Maintain(context.Context) {
	if p.current().due() && p.edit(func(l *label) { l.Alarm = time.Time{} }) == nil {
		p.server.alarms.Add(1)
	}
}

func (p *tape) Seal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.appender.Finish()
	_ = p.set.Save() // the next one tries again
}

func (p *tape) Assess(found *fileset.Findings) (Outcome, error) {
	sound := len(found.Damaged)+len(found.Losses) == 0
	return Outcome{Pass: found.Pass, Sound: sound, Save: func() {
		if p.server.scrubs.Add(1); sound {
			_ = p.edit(func(l *label) { l.Scrubbed = found.Pass.Started }) // else it is scrubbed again
		} else {
			p.server.damaged.Add(1)
		}
	}}, nil
}

func (p *tape) Close(cause error, _ bool) (json.RawMessage, error) {
	p.compactor.Close()
	p.Seal()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cause = cause; p.label.Batches == 0 {
		return nil, nil
	}
	return json.Marshal(p.label.Batches)
}

func (*tape) Review(context.Context, bool) error       { return nil }
func (*tape) Damaged(fileset.Stored, datafile.Run)     {}
func (*tape) Moved([]*fileset.File, []compaction.Move) {}

func (p *tape) Live(b fileset.Stored) (live []datafile.Placed) {
	for run, offset := range b.Runs() {
		if b.Seq > p.current().Cut {
			live = append(live, datafile.Placed{Run: run, Offset: offset})
		}
	}
	return live
}

func (p *tape) Dead(f *fileset.File) (bytes int64, empty bool) {
	batches, _ := p.set.Batches(f) // a closed tape's cannot be read, and count as they last did
	p.mu.Lock()
	defer p.mu.Unlock()
	dead := 0
	for _, b := range batches {
		if b.Seq <= p.label.Cut {
			bytes, dead = bytes+b.StoredBytes(), dead+1
		}
	}
	return bytes, dead > 0 && dead == len(batches)
}

// server is a catalog of tapes.
type server struct {
	*Catalog[*tape, label]
	shared                         *Shared
	opens, alarms, scrubs, damaged atomic.Int64
	busy                           atomic.Bool
	refusal                        atomic.Pointer[error] // fails every opening
}

func alone(s store.Store) *cluster.Node { return cluster.Alone(s, cluster.Server{ID: "a"}) }

func join(t *testing.T, s *mem.Store, id string) *server {
	t.Helper()
	node, err := cluster.Join(s.Shared(), cluster.Server{ID: id}, cluster.DefaultLease, discard)
	must(t, err)
	return start(t, node, Config{})
}

func start(t *testing.T, node *cluster.Node, config Config) *server {
	t.Helper()
	config.Logger = discard
	s := &server{shared: NewShared(node, config)}
	s.Catalog = New(s.shared, Kind[*tape, label]{
		Noun: "tape", Directory: "tapes", ErrClosed: errClosed, Valid: func(name string) bool { return store.CheckName(name) == nil },
		Summarize: func(_ string, manifest fileset.Peeked) (l label, err error) {
			if err = json.Unmarshal(manifest.Meta, &l); err == nil && manifest.Summary != nil {
				err = json.Unmarshal(manifest.Summary, &l.Batches)
			}
			return l, err
		},
		Open: func(e *Entry[*tape, label], set *fileset.Set, _ []fileset.Stored) (*tape, error) {
			s.opens.Add(1)
			if err := s.refusal.Load(); err != nil {
				return nil, *err
			}
			p := &tape{server: s, set: set, appender: set.Appender(datafile.Data, 1<<30, &fileset.Counters{})}
			p.compactor, p.label.Batches = s.shared.Compaction.New(set, p, e.Logger()), set.Seq()
			return p, json.Unmarshal(set.Meta(), &p.label)
		},
		Due: label.due,
	})
	must(t, s.Start())
	t.Cleanup(s.stop)
	return s
}

// stop ends the server, and leaves the store to be looked at.
func (s *server) stop() {
	if errors.Is(s.Close(), errClosed) {
		return
	}
	if s.shared.Close(); s.shared.Node.Shared() {
		_ = s.shared.Node.Close() // the test has seen all that it needs
	}
}

func (s *server) create(t *testing.T, name string) {
	t.Helper()
	meta, err := json.Marshal(label{Scrubbed: time.Now()})
	must(t, err)
	must(t, s.With(background, name, func(e *Entry[*tape, label]) error { return e.Create(meta, 0) }))
}

func (s *server) open(name string) (p *tape, err error) {
	err = s.With(background, name, func(e *Entry[*tape, label]) (err error) {
		p, err = e.Open()
		return err
	})
	return p, err
}

// record creates a tape with that many batches, and leaves it open.
func (s *server) record(t *testing.T, name string, batches int) *tape {
	t.Helper()
	s.create(t, name)
	p, err := s.open(name)
	must(t, err)
	for range batches {
		p.append(t)
	}
	return p
}

func (s *server) list(t *testing.T) map[string]State[*tape, label] {
	t.Helper()
	list, err := s.List()
	must(t, err)
	byName := map[string]State[*tape, label]{}
	for _, state := range list {
		byName[state.Name] = state
	}
	return byName
}

func (s *server) wantOpen(t *testing.T, want int) {
	t.Helper()
	if got := len(s.Resources()); got != want {
		t.Fatalf("%d are open, want %d", got, want)
	}
}

func filesEndingIn(s *mem.Store, suffix string) (paths []string, bytes int64) {
	for path, size := range s.Files() {
		if strings.HasSuffix(path, suffix) && strings.HasPrefix(path, "tapes/") {
			paths, bytes = append(paths, path), bytes+size
		}
	}
	return paths, bytes
}
