package datafile

import (
	"hash/crc32"
	"io"
)

const (
	// BlockBytes is the size of a volume's blocks.
	BlockBytes = 4096
	// RecordAlignment divides the offset of every record.
	RecordAlignment = 32
	// BlockRecordBytes is the distance from one block record to the next.
	BlockRecordBytes = recordHeaderBytes + BlockBytes

	recordHeaderBytes = 32
	// maxPayloadBytes bounds what reading one record may allocate.
	maxPayloadBytes = 1 << 30
)

type recordKind uint8

const (
	kindBlock recordKind = iota + 1
	kindSummary
	kindMark
	kindFooter
	kindDocument
	kindPiece
	kindLost // stands for a record that compaction found damaged
)

// record is a decoded record header.
type record struct {
	payloadCRC uint32
	length     uint32
	kind       recordKind
	afterMark  bool // a summary that directly follows a mark
	address    uint64
	seq        uint64
}

// headerCRC ties a record header to one offset of one file.
func (id ID) headerCRC(header []byte, offset int64) uint32 {
	return crc32.Update(id.Salt^uint32(offset/RecordAlignment), castagnoli, header[4:recordHeaderBytes])
}

// putRecord writes into p the header of the record that will lie at offset.
func (id ID) putRecord(p []byte, offset int64, r record, payload []byte) {
	le.PutUint32(p[4:], crc32.Checksum(payload, castagnoli))
	le.PutUint32(p[8:], uint32(len(payload)))
	le.PutUint32(p[12:], uint32(r.kind))
	if r.afterMark {
		p[13] = 1
	}
	le.PutUint64(p[16:], r.address)
	le.PutUint64(p[24:], r.seq)
	le.PutUint32(p, id.headerCRC(p, offset))
}

// parseRecord decodes the record header in p, which was read at offset.
func (id ID) parseRecord(p []byte, offset int64) (record, bool) {
	r := record{
		payloadCRC: le.Uint32(p[4:]),
		length:     le.Uint32(p[8:]),
		kind:       recordKind(p[12]),
		afterMark:  p[13] == 1,
		address:    le.Uint64(p[16:]),
		seq:        le.Uint64(p[24:]),
	}
	return r, r.kind != 0 && r.length <= maxPayloadBytes && le.Uint32(p) == id.headerCRC(p, offset)
}

// readRecordHeader reads and verifies the header of the record at offset.
func (id ID) readRecordHeader(r io.ReaderAt, offset int64) (record, error) {
	header := make([]byte, recordHeaderBytes)
	if err := id.readAt(r, header, offset); err != nil {
		return record{}, err
	}
	rec, ok := id.parseRecord(header, offset)
	if !ok {
		return record{}, id.damaged(offset, "bad record header")
	}
	return rec, nil
}

// readRecord reads and verifies the record at offset. If only its payload is at fault, it
// returns the header with the error.
func (id ID) readRecord(r io.ReaderAt, offset int64) (record, []byte, error) {
	rec, err := id.readRecordHeader(r, offset)
	if err != nil {
		return record{}, nil, err
	}
	payload := make([]byte, rec.length)
	if err := id.readAt(r, payload, offset+recordHeaderBytes); err != nil {
		return rec, nil, err
	}
	if crc32.Checksum(payload, castagnoli) != rec.payloadCRC {
		return rec, nil, id.damaged(offset, "bad record checksum")
	}
	return rec, payload, nil
}

// Block returns the data of the block record at the start of p, which was read at offset.
// It returns false unless the record is intact and has that block number and sequence number.
func (id ID) Block(p []byte, offset int64, block, seq uint64) ([]byte, bool) {
	return id.payload(p, offset, record{kind: kindBlock, length: BlockBytes, address: block, seq: seq})
}

// Piece is like Block, for a piece of the given length.
func (id ID) Piece(p []byte, offset int64, address, seq uint64, length int) ([]byte, bool) {
	return id.payload(p, offset, record{kind: kindPiece, length: uint32(length), address: address, seq: seq})
}

func (id ID) payload(p []byte, offset int64, want record) ([]byte, bool) {
	if len(p) < recordHeaderBytes+int(want.length) {
		return nil, false
	}
	data := p[recordHeaderBytes:][:want.length]
	if !id.matches(p, data, offset, want) {
		return nil, false
	}
	return data, true
}

// IsBlock makes the same checks as Block, on a record whose header and data are in separate buffers.
func (id ID) IsBlock(header, data []byte, offset int64, block, seq uint64) bool {
	return id.matches(header, data, offset, record{kind: kindBlock, length: BlockBytes, address: block, seq: seq})
}

func (id ID) matches(header, data []byte, offset int64, want record) bool {
	want.payloadCRC = crc32.Checksum(data, castagnoli)
	rec, ok := id.parseRecord(header, offset)
	return ok && rec == want
}
