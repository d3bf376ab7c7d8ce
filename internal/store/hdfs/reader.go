package hdfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"slices"
	"sync/atomic"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// maxFetchBytes is the most that one request has to deliver within the time-out.
	maxFetchBytes = 4 << 20
	// maxRefusals is how often every replica must refuse a read, or be corrupt,
	// before it fails. In between, the namenode is asked where the block is now.
	maxRefusals = 3
	// maxMovingRefusals is the same for a file that is not settled. That many take half a second,
	// which covers the time for which a datanode that moves a replica's files cannot read them.
	maxMovingRefusals = 9
)

// layout says where the first size bytes of a file are. It does not change.
type layout struct {
	blocks []*block
	size   int64
	final  bool // the file is closed, so it has no more
}

// reader follows an inode, so neither a new owner nor a reused name affects it.
type reader struct {
	store   *Store
	path    string // for messages
	id      uint64
	writer  *writer // set if the same Dir was writing the file when it was opened
	layout  atomic.Pointer[layout]
	replica localFile
	settled atomic.Bool
	polling atomic.Bool
}

func (r *reader) ReadAt(p []byte, off int64) (int, error) { return r.readAt(p, off, true) }

type uncached struct{ *reader }

// Uncached is for store.Uncached.
func (r *reader) Uncached() store.ReadCloser { return uncached{r} }

func (r uncached) ReadAt(p []byte, off int64) (int, error) { return r.readAt(p, off, false) }

func (r *reader) readAt(p []byte, off int64, cached bool) (n int, err error) {
	if off < 0 || off > math.MaxInt64-int64(len(p)) {
		return 0, fmt.Errorf("read %s at %d: %w", r.path, off, fs.ErrInvalid)
	}
	l, err := r.covering(off + int64(len(p)))
	if err == nil && off < l.size {
		wanted := p[:min(int64(len(p)), l.size-off)]
		read := func(p []byte, off int64) (int, error) { return r.read(l, p, off) }
		if cached {
			r.findReplica(l)
		}
		if !r.settled.Load() {
			r.pollSettled()
			cached = false // the cache would keep damage that another replica lacks
		}
		if cached {
			n, err = r.store.cache.ReadAt(r.id, wanted, off, l.size, read)
		} else {
			n, err = read(wanted, off)
		}
	}
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return n, fmt.Errorf("read %s: %w", r.path, err)
	case n < len(p):
		return n, io.EOF
	}
	return n, nil
}

func (r *reader) TryReadAt(p []byte, off int64) bool {
	if off < 0 || off > r.layout.Load().size-int64(len(p)) {
		return false
	}
	file := r.replica.file.Load()
	return (file != nil && (*file).TryReadAt(p, off)) || r.store.cache.TryReadAt(r.id, p, off)
}

func (r *reader) Size() (int64, error) {
	l, err := r.covering(math.MaxInt64)
	if err != nil {
		return 0, fmt.Errorf("find the length of %s: %w", r.path, err)
	}
	return l.size, nil
}

// covering returns a layout that reaches end, or else the end of the file as it is now.
func (r *reader) covering(end int64) (l *layout, err error) {
	if l = r.layout.Load(); l.final || end <= l.size {
		return l, nil
	}
	if r.writer != nil {
		if b, ok := r.writer.readable(end); b == nil {
			return l, nil
		} else if ok {
			if len(l.blocks) > 0 {
				// The writer's token does not allow reading, so one from locate is kept.
				b = l.blocks[0].withLength(b.length)
			}
			l = &layout{blocks: []*block{b}, size: b.length}
			r.layout.Store(l)
			return l, nil
		}
	}
	err = r.store.namenode.retry(func() (err error) {
		l, err = r.locate()
		return err
	})
	return l, err
}

// read fills p from the datanodes, and waits for them if none answers.
func (r *reader) read(l *layout, p []byte, off int64) (n int, err error) {
	refusals := 0
	err = r.store.namenode.retry(func() (err error) {
		if l == nil {
			if l, err = r.locate(); err != nil {
				return err
			}
		}
		for _, b := range l.blocks {
			for at := off + int64(n) - b.offset; n < len(p) && at >= 0 && at < b.length; at = off + int64(n) - b.offset {
				got, piece, moving := 0, p[n:n+int(min(int64(len(p)-n), b.length-at, maxFetchBytes))], !r.settled.Load()
				if moving {
					got, err = r.store.fetchCompared(b, piece, at)
				} else {
					got, _, err = r.store.fetch(b, piece, at, true)
				}
				if n += got; err == nil {
					continue
				}
				if l = nil; !errors.Is(err, errUnavailable) {
					if refusals++; refusals < maxRefusals || (moving && refusals < maxMovingRefusals) {
						err = fmt.Errorf("%w: %w", errUnavailable, err)
					}
				}
				return err
			}
		}
		if n < len(p) {
			return io.EOF // lease recovery has cut off what was never synced
		}
		return nil
	})
	return n, err
}

// locate asks the namenode once, and for a growing file a datanode too.
func (r *reader) locate() (*layout, error) {
	response, err := r.store.namenode.try("getBlockLocations", pathRequest(byID(r.id)).withNumber(2, 0).withNumber(3, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	located := response.part(1)
	if located == nil {
		return nil, fs.ErrNotExist
	}
	if located.part(6) != nil || located.part(7) != nil {
		return nil, fmt.Errorf("the file is in an encryption zone or erasure coded: %w", errors.ErrUnsupported)
	}
	l := &layout{final: !located.flag(3)}
	for _, m := range located.parts(2) {
		l.blocks = append(l.blocks, r.store.parseBlock(m))
	}
	if complete := located.flag(5); !complete && located.part(4) != nil {
		// The list leaves out a last block that the namenode believes empty.
		last := r.store.parseBlock(located.part(4))
		if last.length, err = r.growingLength(last); err != nil {
			return nil, err
		}
		l.blocks = append(slices.DeleteFunc(l.blocks, func(b *block) bool { return b.id == last.id }), last)
	}
	for _, b := range l.blocks {
		l.size += b.length
	}
	r.layout.Store(l)
	return l, nil
}

// growingLength may ask any replica, since each has acknowledged all that was synced.
func (r *reader) growingLength(b *block) (int64, error) {
	if r.writer != nil {
		if written, ok := r.writer.readable(0); written != nil && ok {
			return written.length, nil
		}
	}
	if b.length == 0 {
		return 0, nil // the first Sync records a length, so nothing is synced
	}
	s, failures := r.store, ""
	for _, node := range s.suspects.rank(b.nodes) {
		length, err := s.namenode.newest.Load().visibleLength(b, node)
		// A datanode that has restarted says -1 until the lease is recovered.
		if err == nil && length >= b.length {
			return length, nil
		}
		if err != nil && errors.Is(explain(err, node.address), errNoAnswer) {
			s.suspects.add(node, b)
		}
		failures += fmt.Sprintf("; datanode %s: length %d, error %v", node.address, length, err)
	}
	return 0, fmt.Errorf("%w: no datanode knows the length of block %d%s", errUnavailable, b.id, failures)
}
