package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/snapshot"
)

// ReceiveOptions say how Receive makes a volume, and what it may take.
type ReceiveOptions struct {
	// Settings are for a volume that does not exist yet. One that does must belong to
	// their Owner, if they name one.
	Settings Settings
	// Admit, unless nil, is told the size in the stream before anything is stored. Its
	// error refuses the stream.
	Admit func(sizeBytes int64) error
	// AdmitChanges is the same for the data in a stream of changes, which is stored beside its base's.
	// If there is more than the stream announced, it is told the rest before any of it takes effect.
	AdmitChanges func(dataBytes int64) error
}

// Received is what Receive did.
type Received struct {
	// Snapshot is NAME@SNAP, or empty if the stream was an image.
	Snapshot string
	// Current says that the volume itself now has the stream's content.
	Current bool
}

// Receive durably stores what Send wrote: all of it, or nothing.
//
// A whole snapshot or image makes a new volume, or fills one that is empty. Changes add
// a snapshot to a volume that has the one that they start from. The volume itself
// follows if that loses nothing: if it has no clients and is just as one of its snapshots.
func (c *Catalog) Receive(ctx context.Context, name string, r io.Reader, opts ReceiveOptions) (result Received, err error) {
	if err := errors.Join(CheckName(name), opts.Settings.Check()); err != nil {
		return result, err
	}
	// The stream is not touched before the volume is known to be this server's.
	in := &reception{options: opts}
	if err := c.with(name, func(e *entry) error { return c.beginReception(e, in) }); err != nil {
		return result, err
	}
	defer signal(c.wake)
	defer in.disk.receiving.Store(false)
	stream, err := backup.NewReader(r)
	if err == nil {
		in.header = stream.Header
		err = c.with(name, func(e *entry) error { return c.admitStream(e, in) })
	}
	if err == nil && opts.Admit != nil {
		err = opts.Admit(in.header.SizeBytes)
	}
	if err == nil {
		err = in.admitChanges(in.header.DataBytes)
	}
	if err == nil {
		defer in.stage.discard()
		err = in.disk.named(in.stage.fill(ctx, stream, in.baseBytes))
	}
	if err == nil {
		err = in.admitChanges(in.stage.dataBytes)
	}
	if err == nil {
		err = c.with(name, func(e *entry) (err error) {
			result, err = c.commitStream(ctx, e, in)
			return err
		})
	}
	if errors.Is(err, backup.ErrInvalid) {
		err = because(ErrInvalid, "%v", err)
	}
	return result, err
}

// reception is one call of Receive.
type reception struct {
	options   ReceiveOptions
	header    backup.Header
	disk      *disk
	stage     stage
	began     time.Time
	baseSeq   uint64
	baseBytes int64
	// admittedBytes is what AdmitChanges has been told so far.
	admittedBytes int64
}

// admitChanges refuses a stream of changes that may not have that much data. It can replace
// no more than its base holds, and the rest counts as the volume's growth.
func (in *reception) admitChanges(dataBytes int64) error {
	more := min(dataBytes, in.baseBytes) - in.admittedBytes
	if in.options.AdmitChanges == nil || in.header.Since == nil || more <= 0 {
		return nil
	}
	in.admittedBytes += more
	return in.options.AdmitChanges(more)
}

// beginReception opens the volume, or a directory that has no volume yet.
func (c *Catalog) beginReception(e *entry, in *reception) error {
	err := c.load(e)
	if errors.Is(err, fileset.ErrAbsent) {
		if err = c.createDirectory(e, meta{}, in.options.Settings); err == nil {
			err = c.load(e)
		}
	}
	if err != nil {
		return err
	}
	d := e.disk
	if d.receiving.Swap(true) {
		return because(ErrAttached, "volume %q is receiving another stream: wait for that to end", e.name)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.seq += snapshot.GraftSeqs
	in.disk, in.stage, in.began = d, stage{disk: d, seq: d.seq - 1}, d.now()
	return nil
}

// admitStream refuses a stream that does not fit the volume as it is now.
func (c *Catalog) admitStream(e *entry, in *reception) error {
	if e.disk != in.disk {
		return named(e.name, in.disk.orClosed(ErrClosed))
	}
	h, m := in.header, in.disk.currentMeta()
	if owner := in.options.Settings.Owner; m.foreignTo(owner) {
		return errExists(e.name)
	}
	if h.Snapshot != nil {
		if err := errors.Join(checkName("snapshot", h.Snapshot.Name), m.refuseSnapshot(e.name, h.Snapshot.Name)); err != nil {
			return err
		}
	}
	if h.Since == nil {
		if info, exists := in.disk.describe(); exists && (info.LiveBytes > 0 || info.Snapshots > 0) {
			return because(ErrExists, "volume %q already exists and is not empty: choose another name; to update a backup, send only the changes since a snapshot that it has", e.name)
		}
		return c.refuseAttached(e, nil, "disconnect its clients first")
	}
	i := slices.IndexFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.ID == h.Since.ID })
	if i < 0 {
		return because(ErrNotFound, "the stream has the changes since the sender's snapshot %.140q, which volume %q does not have: receive that one first",
			h.Since.Name, e.name)
	}
	in.baseSeq, in.baseBytes = m.Snapshots[i].Seq, m.Path(m.Snapshots[i].Seq).SizeBytes
	return nil
}

func (c *Catalog) commitStream(ctx context.Context, e *entry, in *reception) (result Received, err error) {
	d, h := in.disk, in.header
	if err := c.admitStream(e, in); err != nil {
		return result, err
	}
	idle := len(c.clients(e, d)) == 0
	if idle { // so that no late write of a client that has gone can follow the decision
		d.mu.Lock()
		d.closed = true
		d.mu.Unlock()
		defer func() {
			_ = c.closeHead(e, true, ErrClosed) // it has been committed
			err = errors.Join(err, c.reload(e, func(*meta, uint64) error { return nil }))
		}()
	}
	if err := d.settle(); err != nil {
		return result, d.named(err)
	}
	if h.Snapshot != nil {
		result.Snapshot = e.name + "@" + h.Snapshot.Name
	}
	err = d.compactor.Exclusively(ctx, func() (err error) {
		if result.Current = idle; idle && h.Since != nil {
			if result.Current, err = d.sameAsASnapshot(); err != nil {
				return err
			}
		}
		files, batches := in.stage.files, in.stage.batches
		in.stage.files = nil
		if err := d.editMeta(func(m *meta) error { return in.graft(m, result.Current) }, files...); err != nil {
			return err
		}
		for _, stored := range batches {
			d.install(stored, nil, false)
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.drain.seq = max(d.drain.seq, in.stage.seq)
		return nil
	})
	return result, d.named(err)
}

// graft enters the staged state in the lineage, and makes it the head if current is set.
func (in *reception) graft(m *meta, current bool) error {
	d, h := in.disk, in.header
	d.mu.Lock()
	d.seq++
	next, now := d.seq, d.now()
	d.mu.Unlock()
	head, existed := m.Head()
	m.Graft(snapshot.Branch{First: in.stage.seq - 1, From: in.baseSeq, SizeBytes: h.SizeBytes, Time: in.began})
	if s := h.Snapshot; s != nil {
		m.addSnapshot(snapshot.Snapshot{Name: s.Name, ID: s.ID, Seq: in.stage.seq, Time: s.Time.UTC()})
	} else {
		h.SizeBytes = max(h.SizeBytes, head.SizeBytes)
	}
	root := snapshot.Branch{First: next, From: in.stage.seq, SizeBytes: h.SizeBytes, Time: now}
	if !existed {
		return m.begin(root, in.options.Settings)
	} else if current {
		m.Epoch = rand.Text()
		m.Start(root)
	}
	return nil
}

// sameAsASnapshot reports whether a settled head sees just what some snapshot sees
// that only a user will delete.
// The caller has the compactor to itself.
func (d *disk) sameAsASnapshot() (bool, error) {
	_, batches, err := d.drained()
	m := d.currentMeta()
	type state struct {
		newest    uint64
		sizeBytes int64
	}
	stateOf := func(seq uint64) state {
		path := m.Path(seq)
		for _, b := range slices.Backward(batches) {
			if path.Sees(b.Seq) {
				return state{b.Seq, path.SizeBytes}
			}
		}
		return state{0, path.SizeBytes}
	}
	head := stateOf(snapshot.Open)
	return slices.ContainsFunc(m.Snapshots, func(s snapshot.Snapshot) bool { return s.Kind == snapshot.Manual && stateOf(s.Seq) == head }), err
}
