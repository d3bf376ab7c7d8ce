package volume

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// inspected is a volume's directory, as far as it can be read.
type inspected struct {
	*fileset.Findings
	name string
	meta meta
}

// inspector reads each directory once, and changes none.
type inspector struct {
	read        func(name string) (*fileset.Findings, error)
	directories map[string]*inspected
}

func (in *inspector) directory(name string) (*inspected, error) {
	if known := in.directories[name]; known != nil {
		return known, nil
	}
	found, err := in.read(name)
	if errors.Is(err, fileset.ErrAbsent) && len(in.directories) > 0 {
		loss := fileset.Loss{Err: because(ErrDamaged, "its directory is missing"), LastSeq: snapshot.Open}
		found, err = &fileset.Findings{Inspection: &fileset.Inspection{Losses: []fileset.Loss{loss}}}, nil
	} else if errors.Is(err, fileset.ErrAbsent) {
		return nil, notFound(name)
	}
	if err != nil {
		return nil, named(name, err)
	}
	dir := &inspected{Findings: found, name: name}
	if found.Meta != nil {
		if dir.meta, err = decodeMeta(found.Meta); err != nil {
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
	return offsetOf(end)
}

// layer is what a state sees of one directory.
type layer struct {
	*inspected
	seq  uint64
	path snapshot.Path
}

// layers returns a state's own layer and then, if deep is set, those of its bases.
func (in *inspector) layers(name string, seq uint64, deep bool) (layers []layer, err error) {
	for from := (&snapshot.Base{Volume: name, Seq: seq}); from != nil && len(layers) <= maxCloneDepth; {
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
			losses = append(losses, named(l.name, loss.Err).Error())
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

// offline calls f with a store whose volume of that name no server has open.
func offline(location, name string, opts Options, f func(*cluster.Node) error) error {
	if err := CheckName(name); err != nil {
		return err
	}
	if !cluster.OnHDFS(location) {
		if _, err := os.Stat(location); err != nil {
			return because(ErrNotFound, "no store at %s (%v): check the path", location, cmp.Or(errors.Unwrap(err), err))
		}
	}
	node, err := openNode(location, opts, true)
	if err != nil {
		return err
	}
	if err = node.AwaitFree(volumePath(name)); err != nil {
		err = named(name, err)
	} else {
		err = f(node)
	}
	return errors.Join(err, node.Close())
}
