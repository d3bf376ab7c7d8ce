package hdfs

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	chunkBytes  = 512
	packetBytes = 256 << 10
	// maxUnacked bounds the packets in flight.
	maxUnacked = 64
	// linger is how long appended bytes wait for a Sync or for more to share their packet.
	linger = 2 * time.Millisecond
	// keepAlive is well below the 60 s after which a datanode drops a silent writer.
	keepAlive = 15 * time.Second

	stageAppend         = 0
	stageAppendRecovery = 1
	stageCreate         = 6
)

// pipeline streams one block through its datanodes. It is never repaired, so
// every replica has all that was synced.
type pipeline struct {
	block   *block
	conn    *conn
	timeout time.Duration // for each acknowledgement, which may follow an fsync
	detach  func() bool   // from the store's context

	sendMu sync.Mutex // guards this group and writes to conn; taken before mu
	// pending starts on a chunk boundary: a partial chunk is sent again with what follows it.
	pending []byte
	unsent  int // bytes at the end of pending
	head    []byte
	timer   *time.Timer

	mu              sync.Mutex // guards the rest
	changed         sync.Cond
	appended, acked int64   // offsets in the block
	unacked         []int64 // where each packet in flight ends
	ackedPackets    int64
	lastSent        bool // the packet that ends the block is in flight, or acknowledged
	err             error
}

// openPipeline connects the block's datanodes, or names the one to blame. An
// append gives the replicas a new stamp, and can only sync them.
func (s *Store) openPipeline(b *block, stage, newStamp uint64) (_ *pipeline, bad datanode, err error) {
	first := b.nodes[0]
	request := b.header(s.clientName).withNumber(4, stage).withNumber(5, uint64(len(b.nodes))).
		withNumber(6, uint64(b.length)).withNumber(7, uint64(b.length)).withNumber(8, newStamp).
		with(9, message{}.withNumber(1, checksumCRC32C).withNumber(2, chunkBytes)).
		withNumber(11, first.storageType).withText(16, first.storageID)
	for _, node := range b.nodes[1:] {
		request = request.with(2, node.info).withNumber(12, node.storageType).withText(17, node.storageID)
	}
	c, err := s.datanodes.dial(first, b)
	if err != nil {
		return nil, first, err
	}
	if _, err = c.ask(opWriteBlock, request); err == nil {
		err = c.socket.SetDeadline(time.Time{})
	}
	if err != nil {
		_ = c.socket.Close()
		return nil, s.findFailedNode(b, err), err
	}
	p := &pipeline{block: b, conn: c, timeout: 2 * s.namenode.timeout, appended: b.length, acked: b.length}
	p.changed.L = &p.mu
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	p.timer = time.AfterFunc(keepAlive, func() { _, _ = p.flush(false, false) })
	p.detach = context.AfterFunc(s.namenode.ctx, func() { _ = p.fail(errClosed) })
	go p.receiveAcks()
	return p, datanode{}, nil
}

func (p *pipeline) append(data []byte) error {
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	for len(data) > 0 {
		if len(p.pending) == packetBytes {
			if _, err := p.send(false, false); err != nil {
				return err
			}
		}
		if p.unsent == 0 {
			p.timer.Reset(linger)
		}
		n := min(len(data), packetBytes-len(p.pending))
		p.pending, p.unsent, data = append(p.pending, data[:n]...), p.unsent+n, data[n:]
		p.mu.Lock()
		p.appended += int64(n)
		p.mu.Unlock()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

// flush sends one packet, empty if need be, and returns how many have been sent.
func (p *pipeline) flush(sync, last bool) (packets int64, err error) {
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	if last && p.unsent > 0 {
		// A datanode ignores data in the last packet.
		if _, err := p.send(false, false); err != nil {
			return 0, err
		}
	}
	return p.send(sync, last)
}

// send writes a packet: its length, its header's length, the header, the checksums and the data.
func (p *pipeline) send(sync, last bool) (packets int64, err error) {
	sequence, end, err := p.expectAck(last)
	if err != nil {
		return 0, err
	}
	var data []byte
	if p.unsent > 0 {
		data = p.pending
	}
	head := append(p.head[:0], 0, 0, 0, 0, 0, 0)
	head = protowire.AppendFixed64(protowire.AppendTag(head, 1, protowire.Fixed64Type), uint64(end)-uint64(len(data)))
	head = protowire.AppendFixed64(protowire.AppendTag(head, 2, protowire.Fixed64Type), uint64(sequence))
	head = message(head).withFlag(3, last)
	head = protowire.AppendFixed32(protowire.AppendTag(head, 4, protowire.Fixed32Type), uint32(len(data)))
	head = message(head).withFlag(5, sync)
	headerEnd := len(head)
	for chunk := range slices.Chunk(data, chunkBytes) {
		head = binary.BigEndian.AppendUint32(head, crc32.Checksum(chunk, castagnoli))
	}
	binary.BigEndian.PutUint32(head, uint32(4+len(head)-headerEnd+len(data)))
	binary.BigEndian.PutUint16(head[4:], uint16(headerEnd-6))

	// The acknowledgement's deadline bounds this write too: it closes the connection.
	buffers := net.Buffers{head, data}
	if len(data) == 0 {
		buffers = buffers[:1]
	}
	if _, err := buffers.WriteTo(p.conn.out); err != nil {
		return 0, p.fail(err)
	}
	p.head, p.unsent = head, 0
	p.pending = append(p.pending[:0], p.pending[len(p.pending)/chunkBytes*chunkBytes:]...)
	p.timer.Reset(keepAlive)
	return sequence + 1, nil
}

// expectAck waits for room in the window, and numbers the next packet.
func (p *pipeline) expectAck(last bool) (sequence, end int64, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.err == nil && len(p.unacked) == maxUnacked {
		p.changed.Wait()
	}
	if p.lastSent {
		return 0, 0, os.ErrClosed
	} else if p.err != nil {
		return 0, 0, p.err
	}
	p.lastSent = last
	if p.unacked = append(p.unacked, p.appended); len(p.unacked) == 1 {
		err = p.conn.socket.SetReadDeadline(time.Now().Add(p.timeout))
	}
	return p.ackedPackets + int64(len(p.unacked)) - 1, p.appended, err
}

func (p *pipeline) receiveAcks() {
	for {
		ack, err := readMessage(p.conn.in)
		if err == nil {
			err = p.acknowledge(ack)
		}
		if err != nil {
			_ = p.fail(err)
			return
		}
	}
}

// acknowledge takes a PipelineAckProto, which has a reply from each datanode.
func (p *pipeline) acknowledge(ack message) error {
	sequence, replies := protowire.DecodeZigZag(ack.number(1)), ack.numbers(2)
	for i, status := range replies[:min(len(replies), len(p.block.nodes))] {
		if status != statusSuccess {
			return fmt.Errorf("datanode %s failed with status %d", p.block.nodes[i].address, status)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unacked) == 0 || sequence != p.ackedPackets || len(replies) != len(p.block.nodes) {
		return fmt.Errorf("packet %d was acknowledged out of turn, by %d datanodes", sequence, len(replies))
	}
	p.acked = p.unacked[0]
	p.unacked = slices.Delete(p.unacked, 0, 1)
	p.ackedPackets++
	p.changed.Broadcast()
	var deadline time.Time
	if len(p.unacked) > 0 {
		deadline = time.Now().Add(p.timeout)
	}
	return p.conn.socket.SetReadDeadline(deadline)
}

// fail ends the pipeline, and returns the first reason given.
func (p *pipeline) fail(cause error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err == nil {
		p.err = fmt.Errorf("write block %d through %s: %w", p.block.id, p.conn.address, cause)
		_ = p.conn.socket.Close()
		p.changed.Broadcast()
	}
	return p.err
}

// confirm sends a packet and waits for every datanode to acknowledge it, after
// an fsync if sync is set. It returns the block as long as it then is.
func (p *pipeline) confirm(sync, last bool) (*block, error) {
	packets, err := p.flush(sync, last)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.ackedPackets < packets {
		if p.err != nil {
			return nil, p.err
		}
		p.changed.Wait()
	}
	return p.block.withLength(p.acked), nil
}

// readable waits until what was appended below end can be read, and returns how
// much can. It returns false if the pipeline ended before the block did.
func (p *pipeline) readable(end int64) (length int64, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for end = min(end, p.appended); p.err == nil && p.acked < end; {
		p.changed.Wait()
	}
	return p.acked, p.err == nil || (p.lastSent && len(p.unacked) == 0)
}

func (p *pipeline) close() {
	_ = p.fail(os.ErrClosed)
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	p.timer.Stop()
	p.detach()
	p.pending, p.unsent, p.head = nil, 0, nil
}
