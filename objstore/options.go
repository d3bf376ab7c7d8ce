package objstore

import (
	"cmp"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/catalog"
)

// DefaultUploadExpiry is how long an upload is kept after its last part.
const DefaultUploadExpiry = 24 * time.Hour

// defaultPieceBytes weighs what a short range must read against the size of the index.
const defaultPieceBytes = 256 << 10

// minBufferBytes lets the largest piece wait for the store. With less, a write would wait for ever.
const minBufferBytes = 4 * datafile.MaxPieceBytes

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
	// BufferBytes bounds the content that writes hold while they wait for their bodies. It is from
	// 4 MiB to 256 MiB, which is the default. A quarter as much again may wait for the store.
	BufferBytes int64

	pieceBytes int64 // of new buckets
}

func (o Options) config() catalog.Config {
	return catalog.Config{SpaceRatio: o.SpaceRatio, ScrubInterval: o.ScrubInterval, ScrubRate: o.ScrubRate, Logger: o.Logger}
}

func (o Options) withDefaults() (Options, error) {
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.UploadExpiry = cmp.Or(o.UploadExpiry, DefaultUploadExpiry)
	o.BufferBytes = min(cmp.Or(o.BufferBytes, maxFillingBytes), maxFillingBytes)
	o.pieceBytes = cmp.Or(o.pieceBytes, defaultPieceBytes)
	if err := o.config().Check(); err != nil {
		return o, fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	}
	if o.UploadExpiry < 0 {
		return o, fmt.Errorf("%w: the upload expiry is %v: choose a positive time", fs.ErrInvalid, o.UploadExpiry)
	}
	if o.BufferBytes < minBufferBytes {
		return o, fmt.Errorf("%w: the buffers have %d bytes: choose %d at least", fs.ErrInvalid, o.BufferBytes, minBufferBytes)
	}
	return o, nil
}
