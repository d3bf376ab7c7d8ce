package objstore

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/varve-storage/varve/compaction"
)

// DefaultUploadExpiry is how long an upload is kept after its last part.
const DefaultUploadExpiry = 24 * time.Hour

// defaultPieceBytes weighs what a short range must read against the size of the index.
const defaultPieceBytes = 256 << 10

// Options configure a catalog. The zero value is the defaults.
type Options struct {
	// Logger hears of damage and of store failures. It defaults to slog.Default.
	Logger *slog.Logger
	// SpaceRatio is how many bytes a bucket may store for each that is live before it is
	// compacted. A lower one saves space and costs more writing.
	SpaceRatio float64
	// UploadExpiry is how long an upload may go without a new part.
	UploadExpiry time.Duration
	// Each bucket is checked in the background once in ScrubInterval, or never if that is
	// negative, and all together at ScrubRate bytes a second.
	ScrubInterval time.Duration
	ScrubRate     int64
	// BufferBytes lowers the bound on the content that writes hold while they wait for their
	// clients. A quarter as much again may wait for the store.
	BufferBytes int64

	pieceBytes int64 // of new buckets
}

func (o Options) withDefaults() (Options, error) {
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.SpaceRatio = cmp.Or(o.SpaceRatio, compaction.DefaultRatio)
	o.UploadExpiry = cmp.Or(o.UploadExpiry, DefaultUploadExpiry)
	o.BufferBytes = min(cmp.Or(o.BufferBytes, maxFillingBytes), maxFillingBytes)
	o.pieceBytes = cmp.Or(o.pieceBytes, defaultPieceBytes)
	if inRange := o.SpaceRatio >= compaction.MinRatio && o.SpaceRatio <= compaction.MaxRatio; !inRange {
		return o, fmt.Errorf("the space ratio is %v: choose one from %v to %v", o.SpaceRatio, compaction.MinRatio, compaction.MaxRatio)
	}
	if o.UploadExpiry < 0 {
		return o, fmt.Errorf("the upload expiry is %v: choose a positive time", o.UploadExpiry)
	}
	if o.ScrubRate < 0 {
		return o, fmt.Errorf("the scrub rate is %d bytes a second: choose a positive one", o.ScrubRate)
	}
	return o, nil
}
