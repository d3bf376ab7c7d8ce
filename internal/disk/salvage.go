package disk

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/snapshot"
)

// Salvaged is what Salvage could and could not read. Its fields are as in volume.Salvaged.
type Salvaged struct {
	SizeBytes, CopiedBytes int64
	Damaged                []Range
	Lost                   []string
}

// Salvage writes all that can be read of a volume or of NAME@SNAP to an image that reads as zeros,
// even if it does not open. Choose returns the number of the state that is meant. Salvage changes
// nothing in the store, and its error is fileset.ErrAbsent if there is no such volume. Progress may be nil.
func Salvage(ctx context.Context, shared *Shared, fullName string, choose func(Meta) (seq uint64, err error), image io.WriterAt, progress func(doneBytes, totalBytes int64)) (result Salvaged, err error) {
	name, _, _ := strings.Cut(fullName, "@")
	in := inspector{read: func(directory string) (*fileset.Findings, error) {
		inspection, err := fileset.Inspect(shared.Dir(directory), directory != name)
		return &fileset.Findings{Inspection: inspection}, err
	}}
	defer in.close()
	own, err := in.directory(name)
	var seq uint64
	if err == nil && !own.meta.Exists() {
		err = fileset.ErrAbsent
	} else if err == nil {
		seq, err = choose(own.meta)
	}
	if err != nil {
		return result, err
	}
	layers, err := in.layers(name, seq, true)
	if err != nil {
		return result, err
	}
	d := newDisk(fullName, layers[0].path.SizeBytes, shared, &Traffic{})
	for _, l := range slices.Backward(layers) {
		result.Lost = append(result.Lost, l.losses()...)
		from := &base{Base: snapshot.Base{Volume: l.name}}
		for _, stored := range l.Batches {
			if l.path.Sees(stored.Seq) {
				d.index.install(stored, from, true)
			}
		}
	}
	defer d.Wait()
	err = d.copyReadable(ctx, image, &result, progress)
	return result, err
}

func (d *Disk) copyReadable(ctx context.Context, image io.WriterAt, result *Salvaged, progress func(doneBytes, totalBytes int64)) error {
	result.SizeBytes = d.Size()
	var damage Damage
	var done int64
	var copyRange func(p []byte, off int64) error
	copyRange = func(p []byte, off int64) (err error) {
		switch failure := d.Read(p, off, true); {
		case store.IsOutage(failure):
			return failure
		case failure == nil:
			_, err = image.WriteAt(p, off)
			result.CopiedBytes += int64(len(p))
		case len(p) <= blocks.Size:
			damage.add(Range{off, int64(len(p))})
		default:
			for i := 0; i < len(p) && err == nil; i += blocks.Size {
				err = copyRange(p[i:min(i+blocks.Size, len(p))], off+int64(i))
			}
		}
		return err
	}
	buffer := make([]byte, PieceBytes)
	for change := range d.Diff(nil) {
		for off, end := change.Offset, change.Offset+change.Length; off < end; off += PieceBytes {
			p := buffer[:min(PieceBytes, end-off)]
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
