package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// Stream writes a raw image from start to end to a writer that need not be able to seek.
// What is skipped is written as zeros, or left as a hole at the end of a regular file.
type Stream struct {
	ctx  context.Context
	w    io.Writer
	next int64
}

// NewStream returns a stream to w, which stops writing zeros when ctx ends.
func NewStream(ctx context.Context, w io.Writer) *Stream { return &Stream{ctx: ctx, w: w} }

// WriteAt writes p at an offset that is not before the end of the last write.
func (s *Stream) WriteAt(p []byte, offset int64) (int, error) {
	if err := s.Extend(offset); err != nil {
		return 0, err
	}
	n, err := s.w.Write(p)
	s.next += int64(n)
	return n, err
}

// Extend adds zeros until the image has that size.
func (s *Stream) Extend(sizeBytes int64) error {
	if sizeBytes < s.next {
		return fmt.Errorf("a stream cannot go back from offset %d to %d", s.next, sizeBytes)
	}
	if file, ok := s.w.(*os.File); ok && sizeBytes > s.next {
		if added, err := addHole(file, sizeBytes-s.next); err != nil {
			return err
		} else if added {
			s.next = sizeBytes
		}
	}
	for s.next < sizeBytes {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		n, err := s.w.Write(zeros[:min(sizeBytes-s.next, int64(len(zeros)))])
		if s.next += int64(n); err != nil {
			return err
		}
	}
	return nil
}

// addHole lengthens a regular file that is being written at its end, and reports whether it did.
func addHole(file *os.File, length int64) (added bool, err error) {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return false, err
	}
	at, err := file.Seek(0, io.SeekCurrent)
	if err != nil || at != info.Size() {
		return false, err
	}
	switch err := file.Truncate(at + length); {
	case err == nil:
		_, err = file.Seek(0, io.SeekEnd)
		return true, err
	case errors.Is(err, syscall.EFBIG): // zeros would not fit either, and would first fill the file system
		return false, err
	}
	return false, nil // it may be a file that can only be appended to
}
