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
	// maxQueuedJobs bounds the changes that wait for one lane.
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

// lane commits jobs to one succession of files, all that are waiting with one sync.
// It has a goroutine only while it has jobs.
type lane struct {
	bucket *Bucket

	// writing guards appender. It is held from staging to publishing, so that the
	// ledger knows every batch of a finished file. It comes before ledger.mu.
	writing  sync.Mutex
	appender *fileset.Appender

	mu      sync.Mutex // guards the rest
	queue   []job
	running bool
}

// submit arranges for j.done to be called once.
func (l *lane) submit(j job) {
	l.mu.Lock()
	if len(l.queue) >= maxQueuedJobs {
		l.mu.Unlock()
		j.done(errOverloaded)
		return
	}
	defer l.mu.Unlock()
	if l.queue = append(l.queue, j); !l.running {
		l.running = true
		go l.run()
	}
}

func (l *lane) run() {
	var jobs []job
	for {
		l.mu.Lock()
		if len(jobs) == 0 {
			jobs, l.queue = l.queue, nil
		}
		l.running = len(jobs) > 0
		l.mu.Unlock()
		if len(jobs) == 0 {
			return
		}
		results := l.commit(jobs)
		for i, err := range results {
			jobs[i].done(err)
		}
		if jobs = slices.Delete(jobs, 0, len(results)); len(results) > 1 {
			runtime.Gosched() // those just answered can then join the next sync
		}
	}
}

// commit does as many of the jobs as fit in a batch, and returns their results.
func (l *lane) commit(jobs []job) []error {
	l.writing.Lock()
	defer l.writing.Unlock()
	b := l.bucket
	if err := b.ended(); err != nil {
		return slices.Repeat([]error{err}, len(jobs))
	}
	tx := b.begin(l == &b.records)
	results := make([]error, 0, len(jobs))
	for len(results) < len(jobs) && tx.bytes < maxBatchBytes {
		results = append(results, jobs[len(results)].stage(tx))
	}
	if err := tx.commit(l.appender); err != nil {
		// Refusals fail too: they may rest on a change that has now not happened.
		return slices.Repeat([]error{b.explain(err)}, len(results))
	}
	return results
}

// change commits a job in the lane of the records. Once that is queued it waits for
// the outcome, whatever becomes of ctx.
func (b *Bucket) change(ctx context.Context, c cost, stage func(*transaction) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	claimed, err := b.claim(c)
	if err != nil {
		return err
	}
	defer b.catalog.pool.Release(claimed)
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
func (b *Bucket) finishFiles() {
	for _, l := range b.lanes() {
		l.writing.Lock()
		l.appender.Finish()
		l.writing.Unlock()
	}
}
