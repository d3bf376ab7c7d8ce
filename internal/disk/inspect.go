package disk

import (
	"errors"
	"fmt"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// inspected is a volume's directory, as far as it can be read.
type inspected struct {
	*fileset.Findings
	name string
	meta Meta
}

// inspector reads each directory once, and changes none.
type inspector struct {
	read         func(name string) (*fileset.Findings, error)
	directories  map[string]*inspected
	checkedBytes int64 // of those directories
}

func (in *inspector) directory(name string) (*inspected, error) {
	if known := in.directories[name]; known != nil {
		return known, nil
	}
	found, err := in.read(name)
	if errors.Is(err, fileset.ErrAbsent) && len(in.directories) > 0 {
		loss := fileset.Loss{Err: Because(datafile.ErrDamaged, "its directory is missing"), LastSeq: snapshot.Open}
		found, err = &fileset.Findings{Inspection: &fileset.Inspection{Losses: []fileset.Loss{loss}}}, nil
	} else if errors.Is(err, fileset.ErrAbsent) {
		return nil, fileset.ErrAbsent
	}
	if err != nil {
		return nil, fmt.Errorf("volume %q: %w", name, err)
	}
	if found.Pass != nil {
		in.checkedBytes += found.Pass.CheckedBytes
	}
	dir := &inspected{Findings: found, name: name}
	if found.Meta != nil {
		if dir.meta, err = DecodeMeta(found.Meta); err != nil {
			found.Meta, found.Losses = nil, append(found.Losses, fileset.Loss{Err: err, LastSeq: snapshot.Open})
		}
	}
	if found.Meta == nil { // the best guess is that all was written in one line
		dir.meta.Start(snapshot.Branch{First: 1, SizeBytes: dir.extent()})
	}
	if in.directories == nil {
		in.directories = map[string]*inspected{}
	}
	in.directories[name] = dir
	return dir, nil
}

// extent returns the end of the last block that was ever written.
func (dir *inspected) extent() int64 {
	end := uint64(1)
	for _, b := range dir.Batches {
		for run := range b.Runs() {
			if run.RecordBytes() > 0 {
				end = max(end, min(run.Address+run.Count, maxBlocks))
			}
		}
	}
	return blocks.Bytes(end)
}

// layer is what a state sees of one directory.
type layer struct {
	*inspected
	seq  uint64
	path snapshot.Path
}

// layers returns a state's own layer and then, if deep is set, those of its bases.
func (in *inspector) layers(name string, seq uint64, deep bool) (layers []layer, err error) {
	for from := (&snapshot.Base{Volume: name, Seq: seq}); from != nil && len(layers) <= MaxCloneDepth; {
		dir, err := in.directory(from.Volume)
		if err != nil {
			return nil, err
		}
		path := dir.meta.Path(from.Seq)
		if layers, from = append(layers, layer{dir, from.Seq, path}), path.Base; !deep {
			break
		}
	}
	return layers, nil
}

// losses names what keeps the layer from being known for sure.
func (l layer) losses() (losses []string) {
	for _, loss := range l.Losses {
		if loss.FirstSeq <= l.seq {
			losses = append(losses, fmt.Sprintf("volume %q: %v", l.name, loss.Err))
		}
	}
	if l.path.SizeBytes == 0 {
		losses = append(losses, fmt.Sprintf("volume %q no longer has the state that a clone was made from", l.name))
	}
	return losses
}

func (in *inspector) close() {
	for _, dir := range in.directories {
		dir.Close()
	}
}
