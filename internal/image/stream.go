package image

import (
	"context"
	"fmt"
	"io"
	"os"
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
	if file, ok := s.w.(*os.File); ok && sizeBytes > s.next && addHole(file, sizeBytes-s.next) {
		s.next = sizeBytes
		_, err := file.Seek(0, io.SeekEnd)
		return err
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
func addHole(file *os.File, length int64) bool {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	at, err := file.Seek(0, io.SeekCurrent)
	return err == nil && at == info.Size() && file.Truncate(at+length) == nil
}
