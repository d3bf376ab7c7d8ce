package attach

import (
	"errors"
	"sync"

	"github.com/varve-storage/varve/internal/nbdclient"
	"github.com/varve-storage/varve/internal/nbdproto"
)

// durablePosition is the latest position that the volume is known to have reached. The
// journal has dropped the writes up to it, so the device cannot go on with a volume that lacks them.
type durablePosition struct {
	mu       sync.Mutex         // guards position
	position *nbdproto.Position // nil while no server has given one
}

// advance takes note of a position of a server that follow has accepted.
func (d *durablePosition) advance(to *nbdproto.Position) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if to != nil && (d.position == nil || to.Seq > d.position.Seq) {
		d.position = to
	}
}

// follow advances to an export's position, unless the export lacks what was durable.
func (d *durablePosition) follow(export nbdclient.Export) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch count := len(export.Positions); {
	case d.position != nil && count == 0:
		return errors.New("the server cannot say whether the volume still has all that was flushed")
	case d.position != nil && !export.Holds(*d.position):
		return errors.New("the volume lacks writes that were flushed: its store was restored from an older copy")
	case count > 0:
		d.position = &export.Positions[count-1]
	}
	return nil
}
