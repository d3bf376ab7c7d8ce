package nbd

import "github.com/varve-storage/varve/internal/nbdproto"

// appendStatus appends, and counts, a reply that carries no data.
func (c *conn) appendStatus(p []byte, r *request, err error) []byte {
	if c.counters.observe(r, err != nil); err != nil {
		err = c.explain(err)
	}
	switch {
	case err == nil && c.structured && r.command == nbdproto.CmdRead:
		return appendChunk(p, r, nbdproto.ChunkNone, 0)
	case err == nil && c.positions && r.command == nbdproto.CmdFlush:
		positions := c.device.Positions()
		return nbdproto.AppendPositions(appendSimple(p, r, 0), positions[len(positions)-1])
	case err == nil:
		return appendSimple(p, r, 0)
	case c.structured:
		message := displayable(err.Error())
		p = be.AppendUint32(appendChunk(p, r, nbdproto.ChunkError, 6+len(message)), errnoOf(err))
		return append(be.AppendUint16(p, uint16(len(message))), message...)
	default:
		return appendSimple(p, r, errnoOf(err))
	}
}

// appendReadHeader appends what comes before a read's data. The data is always one
// chunk, which is what DF asks for.
func (c *conn) appendReadHeader(p []byte, r *request) []byte {
	if c.structured {
		return be.AppendUint64(appendChunk(p, r, nbdproto.ChunkOffsetData, 8+int(r.length)), uint64(r.offset))
	}
	return appendSimple(p, r, 0)
}

// sendRead sends, and counts, the reply to a read whose data is in b.
func (c *conn) sendRead(r *request, b *buffer) {
	c.counters.observe(r, false)
	header := c.appendReadHeader(make([]byte, 0, headerRoom), r)
	reply := b.bytes[headerRoom-len(header):]
	copy(reply, header)
	c.send(reply)
}

func appendSimple(p []byte, r *request, errno uint32) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(p, nbdproto.MagicSimpleReply), errno), r.cookie)
}

// appendChunk appends the header of a structured reply's last chunk.
func appendChunk(p []byte, r *request, kind uint16, length int) []byte {
	p = be.AppendUint16(be.AppendUint16(be.AppendUint32(p, nbdproto.MagicChunk), nbdproto.ChunkDone), kind)
	return be.AppendUint32(be.AppendUint64(p, r.cookie), uint32(length))
}

// notLast changes a chunk's header to say that another chunk follows.
func notLast(header []byte) { be.PutUint16(header[4:], 0) }
