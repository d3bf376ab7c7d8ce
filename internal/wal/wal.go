// Package wal is the write-ahead log: it makes small batches durable with one
// sync, and lets concurrent commits share that sync.
//
// Log files are in the datafile format and are listed in the manifest, so there
// is no replay: after a crash, fileset keeps the logs that hold something new
// and they are read like data files.
package wal

import (
	"sync"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/fileset"
)

// Append makes batches durable in the log.
type Append func(batches ...datafile.Batch) error

// Source is what a log makes durable: a stream of changes, counted from 1.
type Source interface {
	// Persist makes all changes so far durable, through the log or otherwise,
	// and returns how many those are. Calls never overlap.
	Persist(Append) (changes uint64, err error)
}

// Log is one volume's log. It is safe for concurrent use.
type Log struct {
	source Source

	// mu guards the rest, and is held by the commit that leads a group. Those
	// that queue on it form the next group.
	mu       sync.Mutex
	appender *fileset.Appender
	durable  uint64 // changes known to be durable
}

// New returns a log that starts a new file of set after every fileBytes.
func New(set *fileset.Set, source Source, fileBytes int64, counters *fileset.Counters) *Log {
	return &Log{source: source, appender: set.Appender(datafile.Log, fileBytes, counters)}
}

// Commit returns once the source's first changes are durable.
func (l *Log) Commit(changes uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if changes <= l.durable {
		return nil
	}
	durable, err := l.source.Persist(l.append)
	if err == nil {
		l.durable = durable
	}
	return err
}

func (l *Log) append(batches ...datafile.Batch) error {
	_, err := l.appender.Commit(batches...)
	return err
}

// Finish waits for the commit under way and leaves the current file, which can then
// be dropped.
func (l *Log) Finish() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appender.Finish()
}
