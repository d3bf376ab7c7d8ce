package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/varve-storage/varve/internal/backup"
	"github.com/varve-storage/varve/internal/replace"
)

// TargetOptions say how an image is written.
type TargetOptions struct {
	// Format follows the file's extension if it is empty.
	Format Format
	// OverwriteDevice allows a block device, whose old content a failure cannot bring back.
	OverwriteDevice bool
	// Open, unless nil, is the file at the path, which the process has open as one of its
	// outputs. The image follows what has been written to it.
	Open *os.File
}

// Written describes an image that was written.
type Written struct {
	Format Format
	// DataBytes is the size of the blocks that are not zeros.
	SizeBytes, DataBytes int64
}

// receiver is a stream on its way to an image.
type receiver struct {
	stream   *backup.Reader
	progress Progress
	written  Written
}

func newReceiver(stream io.Reader, format Format, progress Progress) (*receiver, error) {
	r, err := backup.NewReader(stream)
	if err != nil {
		return nil, err
	}
	if r.Header.Since != nil {
		return nil, errors.New("the stream has only changes, which make no image")
	}
	return &receiver{r, progress, Written{Format: format, SizeBytes: r.Header.SizeBytes}}, nil
}

// copyTo writes the blocks that are not zeros, in order.
func (r *receiver) copyTo(write func(offset int64, p []byte) error) error {
	for doneBytes := int64(0); ; {
		next, err := r.stream.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = dataRuns(next.Data, next.Offset, func(offset int64, run []byte) error {
				r.written.DataBytes += int64(len(run))
				return write(offset, run)
			})
		}
		if err != nil {
			return err
		}
		doneBytes += int64(len(next.Data))
		r.progress(doneBytes, r.stream.Header.DataBytes)
	}
}

// copyAll writes every byte, in order.
func (r *receiver) copyAll(ctx context.Context, w io.Writer) error {
	out := NewStream(ctx, w)
	err := r.copyTo(func(offset int64, p []byte) error {
		_, err := out.WriteAt(p, offset)
		return err
	})
	if err != nil {
		return err
	}
	return out.Extend(r.written.SizeBytes)
}

// WritePipe writes the image in a backup stream to w, raw.
func WritePipe(ctx context.Context, stream io.Reader, w io.Writer, o TargetOptions, progress Progress) (Written, error) {
	if cmp.Or(o.Format, Raw) != Raw {
		return Written{}, errOnlyRaw(o.Format)
	}
	r, err := newReceiver(stream, Raw, progress)
	if err != nil {
		return Written{}, err
	}
	err = r.copyAll(ctx, w)
	return r.written, err
}

func errOnlyRaw(format Format) error {
	return fmt.Errorf("%w %s for a stream or a device: name a regular file, or use raw", ErrFormat, format)
}

// Write writes the image in a backup stream to a path. A regular file, or the one that a
// link leads to, has either its old content or all of the new.
func Write(ctx context.Context, stream io.Reader, path string, o TargetOptions, progress Progress) (_ Written, err error) {
	format := o.Format
	if format == "" {
		if format, err = formatOfName(path); err != nil {
			return Written{}, err
		}
	}
	if !slices.Contains(writable, format) {
		return Written{}, fmt.Errorf("%w %s, which QEMU can only read: choose another with --format", ErrFormat, format)
	}
	old, err := os.Stat(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Written{}, err
	}
	r, err := newReceiver(stream, format, progress)
	switch {
	case err != nil:
		return Written{}, err
	case old != nil && old.IsDir() || os.IsPathSeparator(path[len(path)-1]):
		err = errors.New("it is a directory: name a file in it")
	case old != nil && isBlockDevice(old) && !o.OverwriteDevice:
		err = errors.New("it is a block device, whose content would be lost even if the export failed: add --force if you mean that")
	case o.Open != nil && old != nil && !isBlockDevice(old) && format == Raw:
		err = r.copyAll(ctx, o.Open)
	case o.Open != nil && old != nil && old.Size() > 0: // another format would replace what it has
		err = errOnlyRaw(format)
	case old != nil && !old.Mode().IsRegular():
		err = r.writeSpecial(ctx, path, isBlockDevice(old))
	case format == Raw:
		err = replace.Path(path, r.writeRaw)
	default:
		err = replace.Path(path, func(path string) error { return r.writeWithQEMU(ctx, path) })
	}
	return r.written, err
}

func (r *receiver) writeRaw(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if err = file.Truncate(r.written.SizeBytes); err == nil {
		err = r.copyTo(func(offset int64, p []byte) error {
			_, err := file.WriteAt(p, offset)
			return err
		})
	}
	return errors.Join(err, file.Close())
}

func (r *receiver) writeWithQEMU(ctx context.Context, path string) error {
	format := r.written.Format
	path, err := filepath.Abs(path)
	if err = errors.Join(err, checkTools(format)); err != nil {
		return err
	}
	r.written.SizeBytes = int64(wholeSectors(uint64(r.written.SizeBytes)))
	args := []string{"create", "-q", "-f", string(format)}
	if format == vhd {
		args = append(args, "-o", "force_size=on") // and not the nearest disk geometry
	}
	if _, err := qemuImg(ctx, append(args, path, fmt.Sprint(r.written.SizeBytes))...); err != nil {
		return err
	}
	d, err := openQEMUDisk(ctx, path, format, "--cache=writeback")
	if err != nil {
		return err
	}
	defer func() { _ = d.abort(nil) }()
	r.written.SizeBytes = d.conn.SizeBytes
	if err := r.copyTo(d.write); err != nil {
		return err
	}
	return d.finish()
}

// writeSpecial writes to a device or a named pipe.
func (r *receiver) writeSpecial(ctx context.Context, path string, block bool) (err error) {
	if r.written.Format != Raw {
		return errOnlyRaw(r.written.Format)
	}
	flags := os.O_WRONLY
	if block {
		flags |= os.O_EXCL
	}
	file, err := os.OpenFile(path, flags, 0)
	if errors.Is(err, syscall.EBUSY) {
		return errors.New("it is mounted or in use: unmount it first")
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if !block {
		return r.copyAll(ctx, file)
	}
	sizeBytes, err := file.Seek(0, io.SeekEnd)
	if err == nil && sizeBytes < r.written.SizeBytes {
		err = fmt.Errorf("it has %d bytes and the volume %d: use a larger device", sizeBytes, r.written.SizeBytes)
	}
	if err == nil {
		err = r.copyAll(ctx, io.NewOffsetWriter(file, 0))
	}
	if err != nil {
		return err
	}
	return file.Sync()
}
