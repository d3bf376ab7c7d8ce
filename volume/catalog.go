package volume

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/internal/scrub"
)

const volumesDir = "volumes"

func volumePath(name string) string { return volumesDir + "/" + name }

var errCatalogClosed = fmt.Errorf("the catalog is %w", ErrClosed)

// Catalog is the volumes of one store. It is safe for concurrent use.
type Catalog struct {
	node       *cluster.Node
	ownsNode   bool
	shared     *shared
	stop       <-chan struct{}
	cancel     context.CancelFunc // closes stop
	background sync.WaitGroup
	wake       chan struct{} // has the pins looked at

	// mu guards the rest and some fields of the entries. It is never held across I/O.
	mu      sync.Mutex
	closed  bool
	entries map[string]*entry
	gone    Stats // the traffic of entries that were dropped
}

// Open opens a store and recovers the volumes that are this process's. The location
// is a local directory, which is created if need be and which one process at a time
// may have open, or hdfs://HOST:PORT/PATH, which many may. A volume that cannot be
// recovered is left untouched and listed with its error.
func Open(location string, opts Options) (*Catalog, error) {
	node, err := openNode(location, opts, false)
	if err != nil {
		return nil, err
	}
	c, _, err := OpenOn(node, opts)
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	c.ownsNode = true
	return c, nil
}

func openNode(location string, opts Options, readOnly bool) (*cluster.Node, error) {
	if err := opts.Check(); err != nil {
		return nil, err
	}
	node, err := cluster.Open(location, cluster.Options{Logger: opts.logger(), ReadOnly: readOnly})
	if errors.Is(err, cluster.ErrLocation) {
		return nil, because(ErrInvalid, "%v", err)
	}
	return node, err
}

// OpenOn is Open for Varve's own server, which has other uses for the store and
// closes it itself. Its buckets must share the pool. No other program can make a node.
func OpenOn(node *cluster.Node, opts Options) (*Catalog, *compaction.Pool, error) {
	shared, err := newShared(node.Store(), opts)
	if err != nil {
		return nil, nil, err
	}
	c, err := openCatalog(node, shared)
	return c, shared.Compaction, err
}

func openCatalog(node *cluster.Node, shared *shared) (*Catalog, error) {
	alive, cancel := context.WithCancel(context.Background())
	c := &Catalog{node: node, shared: shared, stop: alive.Done(), cancel: cancel, wake: make(chan struct{}, 1), entries: map[string]*entry{}}
	shared.Compaction.Scrubber = scrub.New(scrub.Config{Interval: shared.scrubInterval, Rate: shared.scrubRate, Tick: shared.tick, Logger: shared.Logger})
	names, err := c.directories()
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		if holder, err := node.Holder(volumePath(name)); err == nil && holder.Mine {
			_, _ = c.openDisk(name) // the entry keeps the error
		}
	}
	c.everyTick(c.watch)
	c.everyTick(c.watchClock())
	c.everyTick(c.keepSchedules())
	c.background.Go(c.tidy)
	c.everyTick(c.followCompacted)
	c.background.Go(func() { shared.Compaction.Scrubber.Run(alive) })
	return c, nil
}

// directories returns the names in the store, some of which may be of deleted volumes.
func (c *Catalog) directories() (names []string, err error) {
	all, err := c.shared.store.Dirs(volumesDir)
	if err != nil {
		return nil, fmt.Errorf("list volumes: %w", err)
	}
	for _, name := range all {
		if CheckName(name) == nil {
			names = append(names, name)
		}
	}
	return names, nil
}

// disks returns the open volumes, deleted ones too.
func (c *Catalog) disks() (disks []*disk.Disk) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if e.disk != nil {
			disks = append(disks, e.disk)
		}
	}
	return disks
}

// Close commits every volume and releases the store. Handles stop working.
func (c *Catalog) Close() (err error) {
	c.mu.Lock()
	closed := c.closed
	c.closed = true
	var entries []*entry
	for _, e := range c.entries {
		entries = append(entries, e)
	}
	c.mu.Unlock()
	if closed {
		return errCatalogClosed
	}
	c.cancel()
	c.shared.WriteCache.Close()
	for _, e := range entries {
		e.turn.Lock()
		err = errors.Join(err, named(e.name, c.unload(e, true, ErrClosed)))
		e.turn.Unlock()
	}
	c.background.Wait()
	if c.ownsNode {
		err = errors.Join(err, c.node.Close())
	}
	return err
}

// loggerOf returns a logger whose messages name a volume.
func (c *Catalog) loggerOf(d *disk.Disk) *slog.Logger {
	return c.shared.Logger.With("volume", d.Name())
}

// signal wakes the receiver of a channel of capacity 1, without waiting for it.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
