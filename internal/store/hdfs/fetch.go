package hdfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"time"
)

const (
	// maxPacketBytes is Hadoop's own limit.
	maxPacketBytes = 16 << 20
	checksumBytes  = 4
	checksumCRC32  = 1
	checksumCRC32C = 2
)

var (
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	checksums   = map[uint64]*crc32.Table{checksumCRC32: crc32.IEEETable, checksumCRC32C: castagnoli}
	errChecksum = errors.New("wrong checksum")
	errPacket   = errors.New("malformed packet")
)

// fetch fills p from offset off of a block, from any replicas that can serve it, and
// returns the last of them. The error wraps errUnavailable if some replica could not be asked.
func (s *Store) fetch(b *block, p []byte, off int64, checked bool) (n int, from datanode, err error) {
	// This wait is bounded, because each read that is in flight has a time-out.
	s.datanodes.reading <- struct{}{}
	defer func() { <-s.datanodes.reading }()

	var corrupt []datanode
	unreachable, failures := len(b.nodes) == 0, ""
	for _, node := range s.suspects.rank(b.nodes) {
		got, err := s.fetchFrom(node, b, p[n:], off+int64(n), checked)
		if n += got; err == nil {
			s.reportCorrupt(b, corrupt)
			return n, node, nil
		}
		if errors.Is(err, errGaveUp) {
			return n, from, err // the namenode gave no key, and would give none for the next replica
		} else if errors.Is(err, errChecksum) {
			corrupt = append(corrupt, node)
		} else if _, refused := errors.AsType[*refusal](err); !refused {
			s.suspects.add(node, b)
			unreachable = true
		}
		failures += fmt.Sprintf("; datanode %s: %v", node.address, err)
	}
	if err = fmt.Errorf("no replica of block %d can be read at offset %d%s", b.id, off+int64(n), failures); unreachable {
		err = fmt.Errorf("%w: %w", errUnavailable, err)
	}
	return n, from, err
}

func (s *Store) fetchFrom(node datanode, b *block, p []byte, off int64, checked bool) (n int, err error) {
	request := b.header(s.clientName).withNumber(2, uint64(off)).withNumber(3, uint64(len(p))).withFlag(4, checked)
	for c := s.datanodes.takeIdle(node); ; c = nil {
		reused := c != nil
		if !reused {
			if c, err = s.datanodes.dial(node, b); err != nil {
				return 0, err
			}
		}
		if n, err = c.readBlock(request, p, off, checked, s.namenode.timeout); err == nil {
			s.datanodes.keep(c)
			return n, nil
		}
		_ = c.socket.Close()
		// The datanode may just have hung up on an idle connection.
		if !reused || errors.Is(err, errChecksum) || errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
}

// readBlock returns how many bytes of p it has filled, and verified if checked is set.
func (c *conn) readBlock(request message, p []byte, off int64, checked bool, timeout time.Duration) (n int, err error) {
	if err := c.socket.SetDeadline(time.Now().Add(timeout)); err != nil {
		return 0, err
	}
	// The datanode wants a ClientReadStatusProto after the data, and ignores what it
	// says. Sending it now saves both sides a wake-up.
	response, err := c.ask(opReadBlock, request, 2, 1<<3, statusSuccess)
	if err != nil {
		return 0, err
	}
	checksum := response.part(4).part(1)
	table, chunkBytes := checksums[checksum.number(1)], int(checksum.number(2))
	if checked != (table != nil) || chunkBytes <= 0 || chunkBytes > connBufferBytes {
		return 0, fmt.Errorf("%w: the replica has none that is supported", errChecksum)
	}
	for {
		start, length, err := c.readPacketHead(chunkBytes, checked)
		switch {
		case err != nil:
			return n, err
		case length == 0 && n == len(p):
			return n, nil
		}
		// Packets hold whole chunks, so the first may start early and the last end late.
		skip := off + int64(n) - start
		if n == len(p) || skip < 0 || skip >= int64(min(length, chunkBytes)) {
			return n, errPacket
		}
		got, err := c.readChunks(p[n:], int(skip), length, chunkBytes, table)
		if n += got; err != nil {
			return n, err
		}
	}
}

// readPacketHead reads a packet up to its data, and leaves the checksums in c.sums.
func (c *conn) readPacketHead(chunkBytes int, checked bool) (start int64, length int, err error) {
	lengths, err := take(c.in, 6)
	if err != nil {
		return 0, 0, err
	}
	total := int64(binary.BigEndian.Uint32(lengths))
	header, err := take(c.in, int(binary.BigEndian.Uint16(lengths[4:])))
	if err != nil {
		return 0, 0, err
	}
	start, length = int64(message(header).fixed64(1)), int(message(header).fixed32(4))
	sumBytes := 0
	if checked {
		sumBytes = (length + chunkBytes - 1) / chunkBytes * checksumBytes
	}
	if length < 0 || total > maxPacketBytes || total != int64(4+sumBytes+length) {
		return 0, 0, errPacket
	}
	c.sums = slices.Grow(c.sums[:0], sumBytes)[:sumBytes]
	_, err = io.ReadFull(c.in, c.sums)
	return start, length, unexpected(err)
}

// readChunks reads a packet's data, and puts what follows the first skip bytes in p.
func (c *conn) readChunks(p []byte, skip, length, chunkBytes int, table *crc32.Table) (n int, err error) {
	for sums := c.sums; length > 0; skip = 0 {
		// Whole chunks go straight to p, and those at its ends through the buffer.
		var data []byte
		direct := min(length, (len(p)-n)/chunkBytes*chunkBytes)
		if skip > 0 || direct == 0 {
			direct = 0
			data, err = take(c.in, min(length, chunkBytes))
		} else {
			data = p[n : n+direct]
			_, err = io.ReadFull(c.in, data)
		}
		if err != nil {
			return n, unexpected(err)
		}
		length -= len(data)
		for chunk := range slices.Chunk(data, chunkBytes) {
			if table != nil {
				if crc32.Checksum(chunk, table) != binary.BigEndian.Uint32(sums) {
					return n, errChecksum
				}
				sums = sums[checksumBytes:]
			}
			if direct > 0 {
				n += len(chunk)
			} else {
				n += copy(p[n:], chunk[skip:])
			}
		}
	}
	return n, nil
}

// reportCorrupt has the namenode replace replicas, now that a good one is known.
func (s *Store) reportCorrupt(b *block, nodes []datanode) {
	for _, node := range nodes {
		_, err := s.namenode.try("reportBadBlocks", message{}.with(1, b.locatedAt(node)))
		s.logger.Warn("a replica is corrupt, and another was read", "block", b.id, "datanode", node.address, "reported", err == nil)
	}
}
