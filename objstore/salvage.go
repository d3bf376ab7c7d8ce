package objstore

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

// SalvagedObject is the latest version of a key that is left.
type SalvagedObject struct {
	Object
	// Uncertain says that a lost change may have replaced or deleted it.
	Uncertain bool
	// MetadataLost says that only its ObjectInfo and its content could be read.
	MetadataLost bool
}

// Salvaged is what Salvage could and could not read.
type Salvaged struct {
	// Objects counts those that were visited, and Uncertain those of them that are.
	Objects, Uncertain, Bytes int64
	// Damages is the latest versions whose content cannot be read. No older version is
	// visited in their place.
	Damages
	// Lost describes the changes that are missing. The keys that they added are unknown.
	Lost []string
}

// Salvage calls visit, in order of key, with each latest version whose content can be read
// in full, even if the bucket does not open. The content is valid until visit returns, and
// an error from visit ends the salvage. A key is any text, and so is not safe as a path.
// The store must have no server, or the bucket none on HDFS, and is not changed.
func Salvage(ctx context.Context, location, name string, options Options, visit func(SalvagedObject, io.Reader) error) (result Salvaged, err error) {
	err = offline(location, name, options, func(dir store.View) (err error) {
		result, err = salvage(ctx, dir, name, visit)
		return err
	})
	return result, err
}

func salvage(ctx context.Context, dir store.View, name string, visit func(SalvagedObject, io.Reader) error) (result Salvaged, err error) {
	found, err := fileset.Inspect(dir, false)
	if err != nil {
		return result, explainInspection(name, err)
	}
	defer found.Close()
	in, err := inspect(name, found)
	if err != nil {
		return result, err
	}
	latest := in.latestVersions()
	result.Lost = in.lost()
	var w window
	defer w.release()
	for _, r := range latest {
		pieces, whole := in.content(r)
		_, err := io.Copy(io.Discard, &pieceReader{ctx: ctx, window: &w, pieces: pieces})
		if ctx.Err() != nil {
			return result, ctx.Err()
		} else if store.IsOutage(err) {
			return result, fmt.Errorf("key %q: %w", r.key, err)
		} else if err != nil || !whole {
			w.release()
			result.add(r)
			continue
		}
		t, err := in.details(r)
		if store.IsOutage(err) {
			return result, fmt.Errorf("key %q: %w", r.key, err)
		}
		object := SalvagedObject{
			Object: Object{r.info(true), t.Metadata, t.checksum, t.upload, t.parts}, MetadataLost: err != nil,
			// A batch's number is above every ID in it.
			Uncertain: slices.ContainsFunc(in.losses, func(loss fileset.Loss) bool { return loss.LastSeq > r.order }),
		}
		if err := visit(object, &pieceReader{ctx: ctx, window: &w, pieces: pieces}); err != nil {
			return result, fmt.Errorf("key %q: %w", r.key, err)
		}
		if result.Objects, result.Bytes = result.Objects+1, result.Bytes+r.size; object.Uncertain {
			result.Uncertain++
		}
	}
	return result, nil
}

// latestVersions returns each key's newest record, unless that is a delete marker. Where a
// tombstone is lost, the record that it named is there too.
func (in *inspected) latestVersions() (latest []*record) {
	for r := range in.records() {
		if r.kind == kindVersion {
			latest = append(latest, r)
		}
	}
	slices.SortFunc(latest, func(a, b *record) int {
		return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(b.order, a.order), cmp.Compare(b.id, a.id))
	})
	latest = slices.CompactFunc(latest, func(a, b *record) bool { return a.key == b.key })
	return slices.DeleteFunc(latest, func(r *record) bool { return r.is(flagMarker) })
}

func (in *inspected) details(r *record) (details, error) {
	p, has := in.piece(pieceAddress(r.id, 0))
	if !has {
		return details{}, nil
	}
	var w window
	defer w.release()
	data, err := w.piece(p.address, p.extent, p.end())
	if err != nil {
		return details{}, err
	}
	t, err := decodeDetails(data)
	if err != nil {
		return details{}, err
	}
	return t, nil
}

// pieceReader reads pieces that no compaction can move.
type pieceReader struct {
	ctx    context.Context
	window *window
	pieces []storedPiece
	ready  []byte
}

func (r *pieceReader) Read(p []byte) (n int, err error) {
	if len(r.ready) == 0 {
		if len(r.pieces) == 0 {
			return 0, io.EOF
		} else if err := r.ctx.Err(); err != nil {
			return 0, err
		}
		next := r.pieces[0]
		if r.ready, err = r.window.piece(next.address, next.extent, next.end()); err != nil {
			return 0, err
		}
		r.pieces = r.pieces[1:]
	}
	n = copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}
