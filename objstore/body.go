package objstore

import (
	"crypto/md5"
	"errors"
	"hash"
	"io"
)

// Body is content on its way in. NewBody makes one from a reader. A caller implements it
// only to verify the content, or to keep a Checksum with it.
type Body interface {
	// Size is the number of bytes to read, at most 16 GiB.
	Size() int64
	// Read may block for as long as it likes, and holds up no other call. A body that ends
	// early fails with an error other than io.EOF.
	io.Reader
	// Verify is called once, after Size bytes have been read (even if that is none) and
	// before anything is committed. It may block like Read. An error from Read or Verify
	// abandons the write, and is returned, wrapped or not.
	Verify() (ETag, Checksum, error)
}

// NewBody returns the next size bytes of r as a Body, whose ETag is their MD5. If r has
// fewer, the write fails with io.ErrUnexpectedEOF.
func NewBody(r io.Reader, size int64) Body {
	return &readerBody{io.LimitedReader{R: r, N: size}, size, md5.New()}
}

type readerBody struct {
	rest io.LimitedReader
	size int64
	sum  hash.Hash
}

func (b *readerBody) Size() int64 { return b.size }

func (b *readerBody) Read(p []byte) (int, error) {
	n, err := b.rest.Read(p)
	if b.sum.Write(p[:n]); errors.Is(err, io.EOF) && b.rest.N > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (b *readerBody) Verify() (ETag, Checksum, error) {
	return ETag{MD5: [md5.Size]byte(b.sum.Sum(nil))}, Checksum{}, nil
}
