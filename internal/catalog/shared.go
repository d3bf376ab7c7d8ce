package catalog

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/scrub"
)

// DefaultIdleTime is a little under a minute, so that closing is done when the minute is over.
const DefaultIdleTime = 55 * time.Second

const (
	// These bound the directories that are being opened, and those that are being closed,
	// in the background. They are for volumes and buckets together.
	maxOpening, maxClosing = 2, 8
	// stuckTicks is how long one counts towards those bounds, so that a few whose files hang do
	// not hold up all the others.
	stuckTicks = 30
	// afterClosingPause is how many times as long as AfterClosing took it is not called again.
	afterClosingPause = 100
)

// Config says how a store's volumes and buckets are looked after. Zero values give the defaults.
type Config struct {
	// SpaceRatio is as for compaction.NewPool.
	SpaceRatio float64
	// ScrubInterval and ScrubRate are as in scrub.Config.
	ScrubInterval time.Duration
	ScrubRate     int64
	// IdleTime is how long what is open may go unused before it is closed.
	IdleTime time.Duration
	// Tick is the time between two rounds of background work. The default is a second.
	Tick time.Duration
	// AfterClosing, unless nil, is called soon after idle volumes or buckets have been closed.
	// A server returns their memory to the operating system there.
	AfterClosing func()
	Logger       *slog.Logger
}

// Check returns an error that names the setting that is impossible, if there is one.
func (c Config) Check() error {
	if c.ScrubRate < 0 {
		return fmt.Errorf("scrub rate of %d bytes a second: use a positive one", c.ScrubRate)
	}
	if ratio := cmp.Or(c.SpaceRatio, compaction.DefaultRatio); ratio >= compaction.MinRatio && ratio <= compaction.MaxRatio {
		return nil
	}
	return fmt.Errorf("space ratio %v: use a number from %v to %v", c.SpaceRatio, compaction.MinRatio, compaction.MaxRatio)
}

// Shared is what the volumes and the buckets of one store have in common. Its exported fields
// do not change.
type Shared struct {
	Config
	Node       *cluster.Node
	Compaction *compaction.Pool
	Scrubber   *scrub.Scrubber

	opening, closing chan struct{} // each has an element for each directory under way
	closedIdle       atomic.Bool   // something was closed since AfterClosing was last called
	stop             context.CancelFunc
	background       sync.WaitGroup
}

// Open is NewShared for a program that has no server and so no node. The caller ends with Leave.
func Open(location string, config Config) (*Shared, error) {
	node, err := cluster.Open(location, cluster.Options{Logger: cmp.Or(config.Logger, slog.Default())})
	if err != nil {
		return nil, err
	}
	return NewShared(node, config), nil
}

// NewShared starts the scrubber, and the watch on the store's free space.
func NewShared(node *cluster.Node, config Config) *Shared {
	config.SpaceRatio = cmp.Or(config.SpaceRatio, compaction.DefaultRatio)
	config.ScrubInterval = cmp.Or(config.ScrubInterval, scrub.DefaultInterval)
	config.ScrubRate = cmp.Or(config.ScrubRate, scrub.DefaultRate)
	config.IdleTime = cmp.Or(config.IdleTime, DefaultIdleTime)
	config.Tick = cmp.Or(config.Tick, time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	alive, stop := context.WithCancel(context.Background())
	s := &Shared{
		Config: config, Node: node, Compaction: compaction.NewPool(node.Store(), config.SpaceRatio),
		Scrubber: scrub.New(scrub.Config{Interval: config.ScrubInterval, Rate: config.ScrubRate, Tick: config.Tick, Logger: config.Logger}),
		opening:  make(chan struct{}, maxOpening), closing: make(chan struct{}, maxClosing), stop: stop,
	}
	s.background.Go(func() { s.Scrubber.Run(alive) })
	s.background.Go(func() { s.EveryTick(alive, s.Compaction.Refresh) })
	if config.AfterClosing != nil {
		var next time.Time
		s.background.Go(func() {
			s.EveryTick(alive, func() {
				if start := time.Now(); start.After(next) && s.closedIdle.Swap(false) {
					config.AfterClosing()
					next = start.Add(afterClosingPause * time.Since(start))
				}
			})
		})
	}
	return s
}

// admit waits for room in opening or closing, and returns the function that gives it back. It
// returns nil if ctx ends first.
func (s *Shared) admit(ctx context.Context, underWay chan struct{}) (done func()) {
	select {
	case underWay <- struct{}{}:
	case <-ctx.Done():
		return nil
	}
	stuck := time.AfterFunc(stuckTicks*s.Tick, func() { <-underWay })
	return func() {
		if stuck.Stop() {
			<-underWay
		}
	}
}

// EveryTick calls f once in each Tick, and returns when ctx ends.
func (s *Shared) EveryTick(ctx context.Context, f func()) {
	ticker := time.NewTicker(s.Tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f()
		}
	}
}

// Close stops the background work. It closes neither the catalogs nor the node.
func (s *Shared) Close() {
	s.stop()
	s.background.Wait()
}

// Leave is Close that also closes the node, and with it the store.
func (s *Shared) Leave() error {
	s.Close()
	return s.Node.Close()
}
