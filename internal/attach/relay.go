package attach

import (
	"sync/atomic"

	"github.com/varve-storage/varve/internal/nbdclient"
	"github.com/varve-storage/varve/nbd"
)

// relay is the only export of the supervisor's own NBD server, which the kernel talks to. It
// passes each request on to a link.
//
// It is not an nbd.Revocable. After the link has failed, each request must still get its error,
// because the kernel leaves those of a closed connection waiting until they time out.
type relay struct {
	link      *link
	sizeBytes atomic.Int64
	open      atomic.Int32  // the kernel's connections
	closed    chan struct{} // has a value if one of them has ended
}

var _ nbd.Trimmer = (*relay)(nil)

func newRelay(l *link) *relay {
	r := &relay{link: l, closed: make(chan struct{}, 1)}
	r.sizeBytes.Store(l.first.SizeBytes)
	return r
}

func (r *relay) List(nbd.Client) ([]string, error) { return []string{r.link.options.Name}, nil }

func (r *relay) Open(string, nbd.Client) (nbd.Device, error) {
	r.open.Add(1)
	return r, nil
}

func (r *relay) Close() error {
	r.open.Add(-1)
	select {
	case r.closed <- struct{}{}:
	default:
	}
	return nil
}

func (r *relay) Size() int64    { return r.sizeBytes.Load() }
func (r *relay) ReadOnly() bool { return r.link.first.ReadOnly }
func (r *relay) Commit() error  { return r.link.flush() }

func (r *relay) ReadAt(p []byte, off int64) (int, error) {
	if err := r.link.do(nbdclient.Request{Command: nbdclient.Read, Offset: off, Length: uint32(len(p)), Data: p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (r *relay) WriteAt(p []byte, off int64) (int, error) {
	if err := r.link.change(nbdclient.Request{Command: nbdclient.Write, Offset: off, Length: uint32(len(p)), Data: p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Trim's length came in a request, and so fits in one.
func (r *relay) Trim(off, length int64) error {
	return r.link.change(nbdclient.Request{Command: nbdclient.Zero, Offset: off, Length: uint32(length)})
}
