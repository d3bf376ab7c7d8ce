package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"strings"

	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/disk"
	"github.com/varve-storage/varve/snapshot"
)

// Send writes a backup stream of NAME@SNAP, for Receive. Unless since is empty, the
// stream has only the changes since that snapshot, which is NAME@SNAP or SNAP. Given a
// plain NAME, it sends the volume as it is now, as an image with no snapshot.
// Nothing has been written if a name is at fault.
func (c *Catalog) Send(ctx context.Context, w io.Writer, name, since string) error {
	return c.SendAs(ctx, w, name, since, "")
}

// SendAs is Send for a user, as AttachAs is. It ends if the user loses access.
func (c *Catalog) SendAs(ctx context.Context, w io.Writer, name, since, user string) (err error) {
	image := !strings.Contains(name, "@")
	if image && since != "" {
		return because(ErrInvalid, "changes can be sent only up to a snapshot: write NAME@SNAP")
	} else if image {
		e, _, err := c.hold(name) // as opening it again would delete the snapshot
		if err != nil {
			return err
		}
		defer e.Release()
		name += "@export-" + strings.ToLower(rand.Text()[:8])
		if _, err := c.createSnapshot(name, snapshot.Snapshot{Kind: snapshot.Temporary, User: user}); err != nil {
			return err
		}
		defer func() { _ = c.DeleteSnapshot(name) }() // failing that, it goes when the volume is next opened
	}
	v, err := c.AttachAs(name, "a backup", user)
	if err != nil {
		return err
	}
	defer func() { _ = v.Close() }() // it was only read

	header := backup.Header{SizeBytes: v.Size()}
	if !image {
		header.Snapshot = identify(v.snapshot)
	}
	var older *disk.Disk
	if since != "" {
		if !strings.Contains(since, "@") {
			since = v.volume.name + "@" + since
		}
		var s snapshot.Snapshot
		if older, s, err = c.snapshotIndex(since); err != nil {
			return err
		}
		header.Since = identify(s)
	}
	for change := range v.disk.Diff(older) {
		if !change.Zero {
			header.DataBytes += change.Length
		}
	}
	return sendChanges(ctx, w, header, v, older)
}

func identify(s snapshot.Snapshot) *backup.Snapshot {
	return &backup.Snapshot{Name: s.Name, ID: s.ID, Time: s.Time}
}

func sendChanges(ctx context.Context, w io.Writer, header backup.Header, v *Volume, older *disk.Disk) error {
	stream, err := backup.NewWriter(w, header)
	if err != nil {
		return err
	}
	buffer := make([]byte, pieceBytes)
	for change := range v.disk.Diff(older) {
		if change.Zero {
			err = stream.Zero(change.Offset, change.Length)
		}
		for off, end := change.Offset, change.Offset+change.Length; !change.Zero && off < end && err == nil; off += pieceBytes {
			p := buffer[:min(pieceBytes, end-off)]
			_, err = v.ReadAt(p, off)
			if err = errors.Join(err, ctx.Err()); err == nil {
				err = stream.Data(off, p)
			}
		}
		if err != nil {
			return err
		}
	}
	return stream.Close()
}
