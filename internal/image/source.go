package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// SourceOptions say how an image is read.
type SourceOptions struct {
	// Format is detected if it is empty.
	Format Format
	// SizeBytes, unless 0, is the size that the disk must have. A pipe needs it.
	SizeBytes int64
	// FollowReferences lets QEMU open the other files that an image names.
	FollowReferences bool
}

// Source is an image that can be sent once.
type Source struct {
	Format    Format
	SizeBytes int64
	// Warning, unless empty, is a doubt about the image that the user should hear of.
	Warning string

	content io.ReaderAt
	// extents calls visit with each range that may hold data, in order.
	extents func(ctx context.Context, visit func(offset, length int64) error) error
	// finish, unless nil, is called after the last read, and fails if what was read is not the whole image.
	finish func() error
	close  func()
}

// Close releases what Open started. It does not close the file.
func (s *Source) Close() {
	if s.close != nil {
		s.close()
	}
}

// Open prepares to read the image in a file, a block device or a pipe. Path, which is
// empty for standard input, is where QEMU finds the file.
func Open(ctx context.Context, file *os.File, path string, o SourceOptions) (s *Source, err error) {
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a directory: name the image file in it")
	case !info.Mode().IsRegular() && !isBlockDevice(info):
		return openPipe(file, o)
	}
	if at, err := file.Seek(0, io.SeekCurrent); err != nil || at != 0 {
		return openPipe(file, o) // whoever opened it has taken the start
	}
	if s, err = openFile(ctx, file, path, o); err != nil {
		return nil, err
	}
	if s.SizeBytes == 0 {
		err = errors.New("it is empty: check that it is the right file")
	} else if o.SizeBytes != 0 && o.SizeBytes != s.SizeBytes {
		err = fmt.Errorf("it is a disk of %d bytes, not %d: leave out --size, and resize the volume afterwards", s.SizeBytes, o.SizeBytes)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.finish = func() error {
		now, err := file.Stat()
		if err == nil && info.Mode().IsRegular() && (now.Size() != info.Size() || !now.ModTime().Equal(info.ModTime())) {
			err = errors.New("it changed while it was read: stop what writes to it, and import it again")
		}
		return err
	}
	return s, nil
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

func openFile(ctx context.Context, file *os.File, path string, o SourceOptions) (*Source, error) {
	sizeBytes, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	head, tail := make([]byte, min(headBytes, sizeBytes)), make([]byte, min(tailBytes, sizeBytes))
	if _, err := file.ReadAt(head, 0); err != nil {
		return nil, err
	}
	if _, err := file.ReadAt(tail, sizeBytes-int64(len(tail))); err != nil {
		return nil, err
	}
	format := o.Format
	if format == "" {
		if format, err = detect(head, tail); err != nil {
			return nil, err
		}
		switch named, _ := formatOfName(path); {
		case format != Raw || named == Raw:
		case named == dmg:
			if err := checkRawDMG(file, sizeBytes); err != nil {
				return nil, err
			}
		default:
			return nil, fmt.Errorf("it is named %s but lacks the signature of such a file: get an undamaged copy, or add --format raw", filepath.Ext(path))
		}
	}
	switch other := reference(format, head); {
	case format == Raw:
		return &Source{Format: Raw, SizeBytes: sizeBytes, content: file, extents: func(_ context.Context, visit func(offset, length int64) error) error {
			return fileExtents(file, sizeBytes, visit)
		}}, nil
	case path == "":
		return nil, errNotAFile(format)
	case format == vhd && isDifferencingVHD(head, tail):
		return nil, errDifferencing
	case other != "" && !o.FollowReferences:
		return nil, errReference(other)
	}
	return openWithQEMU(ctx, path, format, o.FollowReferences)
}

// checkRawDMG accepts a raw image that is named .dmg, as many are, unless it looks like a DMG
// that has lost its trailer: it is not whole sectors, or it ends in the list of its blocks.
func checkRawDMG(file *os.File, sizeBytes int64) error {
	end := make([]byte, min(sizeBytes, 1<<20))
	if _, err := file.ReadAt(end, sizeBytes-int64(len(end))); err != nil {
		return err
	}
	text := end[bytes.LastIndexByte(end, 0)+1:]
	if sizeBytes%sectorBytes != 0 || bytes.Contains(text, []byte("<plist")) {
		return errLostEnd(dmg)
	}
	return nil
}

var errDifferencing = errors.New("it is a differencing VHD, which QEMU cannot read: merge it into its parent first")

func errNotAFile(format Format) error {
	return fmt.Errorf("it is a %s image, which cannot be read from a pipe or standard input: name a file that holds it", format)
}

func errReference(other string) error {
	return fmt.Errorf("it refers to %s, and so could bring in anything that you can read: if you trust it, add --follow-references", other)
}
