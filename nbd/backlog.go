package nbd

import (
	"errors"
	"io"
	"os"
)

const (
	// maxBacklogChunks of smallBytes each are kept in memory, and more if no file can be made.
	maxBacklogChunks = 512
	// maxBacklogFiles bounds the temporary files of all connections together.
	maxBacklogFiles = 16
)

// backlog is input that proveAlive has read ahead. It is written, and then read once.
// It is kept in the server's shared memory, and in a temporary file when it is long or
// that memory is taken: to wait for memory could be to wait for a stalled client.
// A nil backlog is empty.
type backlog struct {
	conn      *conn
	sizeBytes int64    // how much was written
	chunks    [][]byte // the unread part of what is in memory
	file      *os.File // what came after the chunks; it has no name
	fileRead  int64
	err       error // why something that was written is missing
}

func (b *backlog) Write(p []byte) (int, error) {
	rest := p
	for len(rest) > 0 && b.err == nil {
		n := 0
		switch last := len(b.chunks) - 1; {
		case b.file != nil:
			n, b.err = b.file.Write(rest)
		case last < 0 || len(b.chunks[last]) == smallBytes:
			b.err = b.grow()
		default:
			n = min(len(rest), smallBytes-len(b.chunks[last]))
			b.chunks[last] = append(b.chunks[last], rest[:n]...)
		}
		rest, b.sizeBytes = rest[n:], b.sizeBytes+int64(n)
	}
	return len(p) - len(rest), b.err
}

func (b *backlog) grow() (err error) {
	if len(b.chunks) < maxBacklogChunks && b.addChunk() {
		return nil
	}
	if err = b.createFile(); err == nil {
		return os.Remove(b.file.Name())
	} else if b.addChunk() {
		return nil
	}
	return err
}

func (b *backlog) createFile() (err error) {
	files := b.conn.server.backlogFiles
	if !files.TryAcquire(1) {
		return errors.New("other connections hold all the temporary files")
	}
	if b.file, err = os.CreateTemp("", "varve-nbd-"); err != nil {
		files.Release(1)
	}
	return err
}

func (b *backlog) addChunk() bool {
	if !b.conn.tryShare(smallBytes) {
		return false
	}
	b.chunks = append(b.chunks, make([]byte, 0, smallBytes))
	return true
}

func (b *backlog) Read(p []byte) (n int, err error) {
	switch {
	case b == nil:
	case len(b.chunks) > 0:
		n = copy(p, b.chunks[0])
		if b.chunks[0] = b.chunks[0][n:]; len(b.chunks[0]) == 0 {
			b.chunks[0], b.chunks = nil, b.chunks[1:]
			b.conn.unshare(smallBytes)
		}
		return n, nil
	case b.file != nil:
		n, err = b.file.ReadAt(p, b.fileRead)
		if b.fileRead += int64(n); n > 0 {
			return n, nil
		}
		return 0, err
	}
	return 0, io.EOF
}

func (b *backlog) release() {
	if b == nil {
		return
	}
	b.conn.unshare(int64(len(b.chunks)) * smallBytes)
	if b.file != nil {
		_ = b.file.Close() // its content is of no more use
		b.conn.server.backlogFiles.Release(1)
	}
}

// Read reads the client's requests: first the backlog, and then the socket.
func (c *conn) Read(p []byte) (int, error) {
	if c.backlog != nil {
		if n, err := c.backlog.Read(p); !errors.Is(err, io.EOF) {
			return n, err
		}
		c.backlog.release()
		c.backlog = nil
	}
	return c.in.Read(p)
}
