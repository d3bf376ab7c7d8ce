package objstore

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/varve-storage/varve/compaction"
	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// maxExpiryPause bounds the time between two looks for abandoned uploads in an open bucket.
const maxExpiryPause = time.Minute

// resource is an open bucket as the catalog sees it. catalog.Resource describes its methods.
type resource struct{ *bucket }

func (r resource) Compactor() *compaction.Compactor { return r.compactor }

// Maintain saves what the manifest is behind on, and drops abandoned uploads.
func (r resource) Maintain(ctx context.Context) {
	err, expiry := r.explain(r.set.Save()), r.catalog.options.UploadExpiry
	if time.Since(r.lastExpiry) < min(maxExpiryPause, expiry/4) {
		return // an error that lasts is logged below
	}
	r.lastExpiry = time.Now()
	if err = errors.Join(err, r.expireUploads(ctx, r.catalog.clock.past(expiry))); err != nil && r.ended() == nil && ctx.Err() == nil {
		r.logger.Warn("cannot clean up the bucket just now", "error", err)
	}
}

// Busy keeps the bucket open for content that is being read or written, which needs no handle.
func (r resource) Busy() bool { return r.streams.Load() > 0 }

func (r resource) Seal() {
	r.finishFiles()
	_ = r.set.Save() // Maintain tries again
}

func (r resource) Assess(found *fileset.Findings) (catalog.Outcome, error) {
	report, outcome, err := buildReport(r.name, found)
	return r.keeping(report, outcome), err
}

// Close waits for the commits under way.
func (r resource) Close(cause error, save bool) (json.RawMessage, error) {
	if errors.Is(cause, store.ErrFenced) {
		r.end.CompareAndSwap(nil, &errLost)
	}
	r.end.CompareAndSwap(nil, &errClosed)
	r.compactor.Close()
	if r.finishFiles(); !save {
		return nil, nil
	}
	if err := r.set.Save(); errors.Is(err, store.ErrFenced) { // all that was acknowledged is the new owner's
		return nil, nil
	} else if err != nil {
		return nil, r.explain(err)
	}
	return r.encodeFigures()
}
