package users

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// maxScrubInterval is short because the list is small, and every user depends on it.
const maxScrubInterval = time.Hour

// Report is what a check of the list has found.
type Report struct {
	Time         time.Time
	CheckedBytes int64
	// Lost says why the list cannot be read. Flaws cost nothing, and a server mends them.
	Lost, Flaws []string
}

// inspect reads the list as it is stored. It returns fileset.ErrAbsent if there is none.
func inspect(dir store.View) (Report, error) {
	report := Report{Time: time.Now().UTC()}
	peeked, err := fileset.Peek(uncached{dir})
	if err == nil {
		_, err = parse(peeked.Meta)
	}
	if errors.Is(err, datafile.ErrDamaged) || errors.Is(err, datafile.ErrUnsupported) {
		report.Lost = []string{"the list of users: " + err.Error()}
		return report, nil
	} else if err != nil {
		return report, err
	}
	report.CheckedBytes = int64(len(peeked.Meta))
	if !peeked.Final {
		report.Flaws = append(report.Flaws, "a change to the list of users is unfinished")
	}
	names, err := dir.List()
	if !slices.Contains(names, witness) {
		report.Flaws = append(report.Flaws, "the file "+dirPath+"/"+witness+" is missing")
	}
	return report, err
}

// uncached is a directory whose files are read from the disks.
type uncached struct{ store.View }

func (u uncached) Open(name string) (store.Reader, error) {
	r, err := u.View.Open(name)
	if err != nil {
		return nil, err
	}
	return uncachedReader{r, store.Uncached(r)}, nil
}

type uncachedReader struct {
	store.Reader
	direct store.ReadCloser
}

func (r uncachedReader) ReadAt(p []byte, off int64) (int, error) { return r.direct.ReadAt(p, off) }
func (r uncachedReader) Close() error                            { return errors.Join(r.direct.Close(), r.Reader.Close()) }

// Check verifies the stored list, whatever this server remembers of it, and mends its
// flaws. The error is for a check that could not be made.
func (r *Registry) Check(ctx context.Context) (Report, error) {
	report, err := inspect(r.node.Store().View(dirPath))
	if err != nil && !errors.Is(err, fileset.ErrAbsent) {
		return Report{}, fmt.Errorf("check the list of users: %w", err)
	}
	r.lastCheck.Store(&report)
	if len(report.Lost) > 0 {
		r.logger.Error("the list of users is damaged", "error", report.Lost[0])
	} else if len(report.Flaws) > 0 {
		if err := r.change(ctx, func(*list) error { return nil }); err != nil {
			r.logger.Warn("cannot mend the list of users yet", "error", err)
		}
	}
	return report, nil
}

// LastCheck returns what Check last found, which has no Time before the first.
func (r *Registry) LastCheck() Report { return *r.lastCheck.Load() }

// Scrub checks the list now, and then at least every interval until ctx ends, unless that
// is 0. The first check finishes a change that a crash cut short: until then, damage to
// the newer list would pass for a torn write and bring the older back.
func (r *Registry) Scrub(ctx context.Context, interval time.Duration) {
	for {
		if _, err := r.Check(ctx); err != nil && ctx.Err() == nil {
			r.logger.Warn("cannot scrub the users", "error", err)
		}
		if interval <= 0 || clock.Sleep(ctx, min(interval, maxScrubInterval)) != nil {
			return
		}
	}
}

// CheckStore is Check with no server, for a directory or an hdfs:// URL. It mends nothing.
func CheckStore(location string) (Report, error) {
	none := fmt.Errorf("there is no list of users at %s: check the path; a store has none until a user is added", location)
	if _, err := os.Stat(filepath.Join(location, dirPath)); errors.Is(err, os.ErrNotExist) && !cluster.OnHDFS(location) {
		return Report{}, none
	}
	node, err := cluster.Open(location, cluster.Options{Logger: slog.New(slog.DiscardHandler), ReadOnly: true})
	if err != nil {
		return Report{}, err
	}
	report, err := inspect(node.Store().View(dirPath))
	if errors.Is(err, fileset.ErrAbsent) {
		err = none
	}
	return report, errors.Join(err, node.Close())
}
