package volume

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/snapshot"
)

// Salvaged is what Salvage could and could not read.
type Salvaged struct {
	// SizeBytes is the length that the image should be given, and CopiedBytes what was written to it.
	SizeBytes, CopiedBytes int64
	// Damaged ranges were left as zeros.
	Damaged []Range
	// Lost describes the changes that are missing. Where one of them was the last to
	// touch a block, the image has an older content; which blocks those are is unknown.
	Lost []string
}

// Salvage writes all that can be read of a volume or of NAME@SNAP to an image that reads
// as zeros, even if it does not open. The store must have no server, or the volume none
// on HDFS, and is not changed. Progress may be nil.
func Salvage(ctx context.Context, location, fullName string, opts Options, image io.WriterAt, progress func(doneBytes, totalBytes int64)) (result Salvaged, err error) {
	name, _, _ := strings.Cut(fullName, "@")
	err = offline(location, name, opts, func(node *cluster.Node) (err error) {
		result, err = salvage(ctx, node.Store(), fullName, opts, image, progress)
		return err
	})
	return result, err
}

func salvage(ctx context.Context, s store.Store, fullName string, opts Options, image io.WriterAt, progress func(doneBytes, totalBytes int64)) (result Salvaged, err error) {
	name, snap, isSnapshot := strings.Cut(fullName, "@")
	in := inspector{read: func(directory string) (*fileset.Findings, error) {
		inspection, err := fileset.Inspect(s.View(volumePath(directory)), directory != name)
		return &fileset.Findings{Inspection: inspection}, err
	}}
	defer in.close()
	own, err := in.directory(name)
	state := snapshot.Snapshot{Seq: snapshot.Open}
	if err == nil && !own.meta.exists() {
		err = notFound(name)
	} else if err == nil && isSnapshot {
		state, err = own.meta.snapshot(name, snap)
	}
	if err != nil {
		return result, err
	}
	layers, err := in.layers(name, state.Seq, true)
	if err != nil {
		return result, err
	}
	opts.ReadCacheBytes = 1
	shared, err := newShared(s, opts)
	if err != nil {
		return result, err
	}
	d := newDisk(fullName, layers[0].path.SizeBytes, shared, &traffic{})
	for _, l := range slices.Backward(layers) {
		result.Lost = append(result.Lost, l.losses()...)
		from := &base{Base: snapshot.Base{Volume: l.name}}
		for _, stored := range l.Batches {
			if l.path.Sees(stored.Seq) {
				d.install(stored, from, true)
			}
		}
	}
	defer d.background.Wait()
	err = d.copyReadable(ctx, image, &result, progress)
	return result, err
}

func (d *disk) copyReadable(ctx context.Context, image io.WriterAt, result *Salvaged, progress func(doneBytes, totalBytes int64)) error {
	result.SizeBytes = d.size.Load()
	var damage Damage
	var done int64
	var copyRange func(p []byte, off int64) error
	copyRange = func(p []byte, off int64) (err error) {
		switch failure := d.read(p, off, true); {
		case store.IsOutage(failure):
			return failure
		case failure == nil:
			_, err = image.WriteAt(p, off)
			result.CopiedBytes += int64(len(p))
		case len(p) <= BlockSize:
			damage.add(Range{off, int64(len(p))})
		default:
			for i := 0; i < len(p) && err == nil; i += BlockSize {
				err = copyRange(p[i:min(i+BlockSize, len(p))], off+int64(i))
			}
		}
		return err
	}
	buffer := make([]byte, pieceBytes)
	for change := range d.changesFrom(newDisk("", 0, d.shared, nil)) {
		for off, end := change.Offset, change.Offset+change.Length; off < end; off += pieceBytes {
			p := buffer[:min(pieceBytes, end-off)]
			if err := errors.Join(ctx.Err(), copyRange(p, off)); err != nil {
				return err
			}
			if done += int64(len(p)); progress != nil {
				progress(done, max(done, d.indexedBytes()))
			}
		}
	}
	result.Damaged = damage.Ranges
	return nil
}
