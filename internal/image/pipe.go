package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
)

// pipe is a raw image that is read once, in order. Only its stated size tells its end from
// the death of what writes it.
type pipe struct {
	in        *bufio.Reader
	sizeBytes int64
	tail      []byte
}

func openPipe(in io.Reader, o SourceOptions) (*Source, error) {
	p := &pipe{in: bufio.NewReaderSize(in, headBytes), sizeBytes: o.SizeBytes}
	format := o.Format
	if format == "" {
		head, err := p.in.Peek(headBytes)
		if err == nil || errors.Is(err, io.EOF) {
			format, err = detect(head, nil)
		}
		if err != nil {
			return nil, err
		}
	}
	if format != Raw {
		return nil, errNotAFile(format)
	}
	if o.SizeBytes == 0 {
		return nil, errors.New("a pipe does not say how long it is: add the image's exact size, as in --size 10G")
	}
	return &Source{
		Format: Raw, SizeBytes: o.SizeBytes, content: p,
		extents: func(_ context.Context, visit func(offset, length int64) error) error { return visit(0, o.SizeBytes) },
		finish:  func() error { return p.finish(o.Format == "") },
	}, nil
}

func (p *pipe) ReadAt(buffer []byte, off int64) (int, error) {
	n, err := io.ReadFull(p.in, buffer)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("it ended after %d of %d bytes: check what writes it, and --size", off+int64(n), p.sizeBytes)
	}
	p.tail = append(p.tail, buffer[max(0, n-tailBytes):n]...)
	p.tail = p.tail[max(0, len(p.tail)-tailBytes):]
	return n, err
}

func (p *pipe) finish(checkFooter bool) error {
	if _, err := p.in.ReadByte(); err == nil {
		return fmt.Errorf("it has more than %d bytes: give its exact size with --size", p.sizeBytes)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	if !checkFooter {
		return nil
	}
	format, err := detect(nil, p.tail)
	if err == nil && format != Raw {
		err = errNotAFile(format)
	}
	return err
}
