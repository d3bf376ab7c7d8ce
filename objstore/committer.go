package objstore

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/varve-storage/varve/internal/fileset"
)

const (
	// maxQueuedJobs bounds the changes that wait for one committer.
	maxQueuedJobs = 1 << 14
	// A batch takes no further job once it has maxBatchBytes.
	maxBatchBytes = 4 << 20
)

var errOverloaded = fmt.Errorf("%w: too many writes are under way", ErrUnavailable)

// job is a change that waits for its commit.
type job struct {
	// stage adds the change to a transaction. If it fails it has added nothing.
	stage func(*transaction) error
	done  func(error)
}

// committer is a group commit: it writes all the jobs that are waiting as one batch, with
// one sync, to a series of files of its own. It has a goroutine only while it has jobs.
type committer struct {
	bucket *bucket

	// writing guards appender. It is held from staging to publishing, so that the
	// live map knows every batch of a finished file. It comes before liveMap.mu.
	writing  sync.Mutex
	appender *fileset.Appender

	mu      sync.Mutex // guards the rest
	queue   []job
	running bool
}

// submit arranges for j.done to be called once.
func (c *committer) submit(j job) {
	c.mu.Lock()
	if len(c.queue) >= maxQueuedJobs {
		c.mu.Unlock()
		j.done(errOverloaded)
		return
	}
	defer c.mu.Unlock()
	if c.queue = append(c.queue, j); !c.running {
		c.running = true
		go c.run()
	}
}

func (c *committer) run() {
	var jobs []job
	for {
		c.mu.Lock()
		if len(jobs) == 0 {
			jobs, c.queue = c.queue, nil
		}
		c.running = len(jobs) > 0
		c.mu.Unlock()
		if len(jobs) == 0 {
			return
		}
		results := c.commit(jobs)
		for i, err := range results {
			jobs[i].done(err)
		}
		if jobs = slices.Delete(jobs, 0, len(results)); len(results) > 1 {
			runtime.Gosched() // those just answered can then join the next sync
		}
	}
}

// commit does as many of the jobs as fit in a batch, and returns their results.
func (c *committer) commit(jobs []job) []error {
	c.writing.Lock()
	defer c.writing.Unlock()
	b := c.bucket
	if err := b.ended(); err != nil {
		return slices.Repeat([]error{err}, len(jobs))
	}
	tx := b.begin(c == &b.records)
	results := make([]error, 0, len(jobs))
	for len(results) < len(jobs) && tx.bytes < maxBatchBytes {
		results = append(results, jobs[len(results)].stage(tx))
	}
	if err := tx.commit(c.appender); err != nil {
		// Refusals fail too: they may rest on a change that has now not happened.
		return slices.Repeat([]error{b.explain(err)}, len(results))
	}
	return results
}

// change commits a change to the records. Once the change is queued it waits for the
// outcome even if ctx ends, since the change may happen all the same.
func (b *bucket) change(ctx context.Context, c cost, stage func(*transaction) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	claimed, err := b.claim(c)
	if err != nil {
		return err
	}
	defer b.catalog.shared.Compaction.Release(claimed)
	var result struct {
		sync.WaitGroup
		err error
	}
	result.Add(1)
	b.records.submit(job{stage, func(err error) {
		result.err = err
		result.Done()
	}})
	result.Wait()
	return result.err
}

// finishFiles leaves no file open for writing.
func (b *bucket) finishFiles() {
	for _, c := range b.committers() {
		c.writing.Lock()
		c.appender.Finish()
		c.writing.Unlock()
	}
}
